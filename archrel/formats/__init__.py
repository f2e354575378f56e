"""Files in and out. No other package reads or writes one."""
