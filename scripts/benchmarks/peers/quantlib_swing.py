"""A swing on prices with spikes, in QuantLib. Reads a case as JSON, and prints its value and CPU seconds."""

import json
import math
import sys
import time

import QuantLib as ql


def value(model, days, forward, strike, rights, grid):
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    reversion, vol = model["mean_reversion"], model["short_vol"]
    rate, size, decay = (model[f"spike_{name}"] for name in ("rate", "size", "decay"))

    def shift(years):
        """What QuantLib must add to the log price for its mean to be the forward."""
        variance = vol**2 * -math.expm1(-2 * reversion * years) / (2 * reversion)
        spikes = rate / decay * math.log((1 - size * math.exp(-decay * years)) / (1 - size))
        return math.log(forward) - variance / 2 - spikes

    short = ql.ExtendedOrnsteinUhlenbeckProcess(reversion, vol, 0.0, lambda t: 0.0)
    process = ql.ExtOUWithJumpsProcess(short, 0.0, decay, rate, 1 / size)
    interest, shape = ql.FlatForward(today, 0.0, ql.Actual365Fixed()), [(n / 365, shift(n / 365)) for n in days]
    exercise = ql.SwingExercise([today + n for n in days])
    swing = ql.VanillaSwingOption(ql.VanillaForwardPayoff(ql.Option.Call, strike), exercise, 0, rights)
    swing.setPricingEngine(ql.FdSimpleExtOUJumpSwingEngine(process, interest, *grid, shape))
    return swing.NPV()


if __name__ == "__main__":
    case, started = json.load(sys.stdin), time.process_time()
    print(json.dumps([value(**case), time.process_time() - started, ql.__version__]))
