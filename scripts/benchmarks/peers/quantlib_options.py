"""A swing on prices with spikes, and a Bermudan max call, in QuantLib. Neither engine shows its policy."""

import math

import QuantLib as ql

from scripts.benchmarks.peers.jobs import serve

_JUDGED_PAIRS = 200_000


def swing(job):
    """By finite differences. The effort is the steps in time, the short factor and the spike."""
    job.start()
    terms, forwards = job.case["terms"], job.case["forwards"]
    today = ql.Settings.instance().evaluationDate = ql.DateParser.parseISO(terms["valuation_date"])
    model, wait = terms["model"], ql.DateParser.parseISO(terms["start"]) - today
    reversion, vol, days = model["mean_reversion"], model["short_vol"], range(wait, wait + len(forwards))
    rate, size, decay = (model[f"spike_{name}"] for name in ("rate", "size", "decay"))

    def shift(years, forward):
        """What QuantLib must add to the log price for its mean to be the forward."""
        variance = vol**2 * -math.expm1(-2 * reversion * years) / (2 * reversion)
        spikes = rate / decay * math.log((1 - size * math.exp(-decay * years)) / (1 - size))
        return math.log(forward) - variance / 2 - spikes

    short = ql.ExtendedOrnsteinUhlenbeckProcess(reversion, vol, 0.0, lambda t: 0.0)
    process = ql.ExtOUWithJumpsProcess(short, 0.0, decay, rate, 1 / size)
    shape = [(n / 365, shift(n / 365, forward)) for n, forward in zip(days, forwards, strict=True)]
    payoff, exercise = ql.VanillaForwardPayoff(ql.Option.Call, terms["strike"]), [today + n for n in days]
    option = ql.VanillaSwingOption(payoff, ql.SwingExercise(exercise), 0, terms["total_max"])
    interest = ql.FlatForward(today, 0.0, ql.Actual365Fixed())
    option.setPricingEngine(ql.FdSimpleExtOUJumpSwingEngine(process, interest, *job.effort, shape))
    job.found["value"] = option.NPV()
    job.stop()


def max_call(job):
    """By Longstaff and Schwartz's regression. The effort is its paths and the degree of its polynomials."""
    job.start()
    case, (paths, degree) = job.case, job.effort
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rates = (ql.YieldTermStructureHandle(ql.FlatForward(today, case[name], days)) for name in ("dividends", "interest"))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), case["volatility"], days))
    asset = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(case["spot"])), *rates, vol)
    independent = [[float(i == j) for i in range(case["assets"])] for j in range(case["assets"])]
    process = ql.StochasticProcessArray([asset] * case["assets"], independent)
    # The engine exercises on its time steps, so these are the Bermudan's dates.
    exercise = ql.AmericanExercise(today, today + round(365 * case["horizon"]))
    option = ql.BasketOption(ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, case["strike"])), exercise)

    def valued(pairs):
        """The same seed fits the same rule, which is then valued on other paths. A seed of 0 would be the clock's."""
        fit = {"timeSteps": case["dates"], "nCalibrationSamples": paths // 2, "polynomOrder": degree}
        sample = {"antitheticVariate": True, "requiredSamples": pairs, "seed": job.seed + 1}
        option.setPricingEngine(ql.MCPRAmericanBasketEngine(process, **fit, **sample))
        return {"value": option.NPV(), "stderr": option.errorEstimate()}

    valued(2)
    job.stop()
    job.found |= valued(_JUDGED_PAIRS)


if __name__ == "__main__":
    serve(swing, max_call)
