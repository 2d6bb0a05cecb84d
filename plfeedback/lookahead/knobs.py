import os
def E(n, d): return type(d)(os.environ.get(n, d))
