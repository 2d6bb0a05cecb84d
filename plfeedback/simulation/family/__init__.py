"""A family of problems as one ordinary problem, in which each path belongs to one of many real members.

| File | Job |
|---|---|
| `tape` | Records the torch operations of one member's method |
| `merged` | Runs those of all members at once, with each path's own member's numbers |
| `joint` | The problem that is made of such methods |
"""
