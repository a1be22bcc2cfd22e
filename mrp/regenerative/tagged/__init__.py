"""Waiting and response times in steady state, as the first-passage times of a tagged customer.

`line_changes` reads what each move does to a line. `lumping` merges the states that the customer cannot tell
apart, `customer` adds the customer's position to them, and `sojourn_time` starts that process in the Palm
distribution of arrivals, and gives the distribution of its time to absorption.
"""
