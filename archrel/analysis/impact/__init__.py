"""`impact`: what do outages and flaky modules do to a run?"""
