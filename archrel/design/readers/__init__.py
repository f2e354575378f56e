"""Readers of sequence, class and component diagrams in PlantUML, Mermaid and XMI."""
