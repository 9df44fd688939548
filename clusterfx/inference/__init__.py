"""From estimates and their uncertainty to intervals and tests, for every design alike.

Arrays in, arrays out: there are no tables here, and no words for the user.
"""
