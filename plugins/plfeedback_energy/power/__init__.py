"""Power prices for hours or their parts, read from the files that exchanges and system operators publish.

Files become `Sheet`s with one period a row. Their columns give prices and times as written, the times are put on one
clock, and the periods are checked to follow one another. The result is a `PriceSeries`.
"""
