"""From checked inputs to a `Solution`: the systems that are solved, the report, and the ways that bypass them."""
