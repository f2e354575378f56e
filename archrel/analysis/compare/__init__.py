"""`compare`: what does a new version change, and which parts cause that?"""
