"""Waiting and response times, as the passage of one tagged customer through a stationary regime.

`changes` reads what each move does to a line. `surroundings` merges the states that the customer cannot tell
apart, `tagging` adds the customer's place to them, and `sojourns` makes the law.
"""
