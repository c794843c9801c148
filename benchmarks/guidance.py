"""An open-loop schedule, a predictor-corrector and a trained network on 10,000 Mars aerocaptures that none has seen.

The vehicle and its dispersions are those of the bundled scenario mars-aerocapture. Seed 0 trains, seed 1 chooses among
the open-loop schedules, and seed 2 makes the table.
"""

import sys
import time
from pathlib import Path

import numpy as np
import optax

import jaxflight as jf
from jaxflight.scenario.dispersions import gridded
from jaxflight.uncertainties.draws import draw

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from neural_bank_law import APOAPSIS, SCENARIO, loss, train_law

BANK, ANGLE = "guidance.bank.value", "initial.flight_path_angle"
KNOTS = np.linspace(50, 350, 13)
# Entry angles and constant banks across the corridor, in degrees.
STARTS = [(-10.5, 95), (-11.0, 55), (-11.6, 20)]
HEADER = "\n                      captured  apoapsis error, km: 50%    95%    99%  tilt 95%    CPU"


def errors(scenario, seed, count):
    """In apoapsis and in inclination. A flight that does not leave on a closed orbit has an infinite one."""
    samples = draw(scenario, seed, np.arange(count))
    out = jf.simulate_batch(gridded(scenario), samples, ["final.apoapsis", "final.inclination", "ended_by"])
    left = out["ok"] & (out["ended_by"] == "stop.altitude.above")
    tilt = np.abs(out["final.inclination"] - SCENARIO["guidance.law.inclination"])
    return np.where(left, np.abs(out["final.apoapsis"] - APOAPSIS), np.inf), np.where(left, tilt, np.inf)


def percentile(values, level):
    return np.percentile(values, level, method="higher")


def score(scenario):
    return percentile(errors(scenario, 1, 2048)[0], 95)


def schedule_optimizer(steps):
    """Adam, with smaller steps for the entry angle, and with the bank kept within the laws' limits."""
    adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.05, steps)))

    def update(gradient, state, values):
        moves, state = adam.update({BANK: gradient[BANK], ANGLE: 0.02 * gradient[ANGLE]}, state)
        banks = (values[BANK] + moves[BANK]).clip(*np.radians([15, 165]))
        return {BANK: banks - values[BANK], ANGLE: 0.02 * moves[ANGLE]}, state

    return optax.GradientTransformation(adam.init, update)


def best_schedule(steps=150):
    """The bank over time and the entry angle, trained on the worst tenth, then shifted to lower the score itself."""
    candidates = []
    for angle, bank in STARTS:
        table = jf.Table(time=KNOTS, value=np.full(len(KNOTS), np.radians(bank)))
        guess = SCENARIO.replace({"guidance.law": None, "guidance.bank": table, ANGLE: np.radians(angle)})
        options = {"optimizer": schedule_optimizer(steps), "steps": steps, "cvar": 0.9}
        trained = jf.train(guess, loss, [BANK, ANGLE], **options).scenario
        shifted = [
            trained.replace({ANGLE: trained[ANGLE] + shift}) for shift in np.radians(np.linspace(-0.08, 0.08, 9))
        ]
        candidates.append(min(((score(each), each) for each in shifted), key=lambda pair: pair[0]))
        result, best = candidates[-1]
        print(
            f"from {angle}° and bank {bank}°: {result / 1e3:.0f} km at {np.degrees(best[ANGLE]):.2f}°,",
            f"banks {np.degrees(best[BANK]).round().astype(int)}",
            flush=True,
        )
    return min(candidates, key=lambda pair: pair[0])[1]


def main():
    rivals = {
        "open-loop schedule": best_schedule,
        "trained network": lambda: train_law(400).scenario,
        "predictor-corrector": lambda: SCENARIO,
    }
    tails = {}
    for name, build in rivals.items():
        start = time.process_time()
        apoapsis, tilt = errors(build(), 2, 10_000)
        tails[name] = percentile(apoapsis, 95)
        if len(tails) == 1:
            print(HEADER)
        median, tail, far = percentile(apoapsis, [50, 95, 99]) / 1e3
        print(
            f"{name:20}{np.isfinite(apoapsis).mean():10.2%}{median:25.0f}{tail:7.0f}{far:7.0f}"
            f"{np.degrees(percentile(tilt, 95)):9.2f}°{time.process_time() - start:6.0f}s",
            flush=True,
        )
    print(f"\nnetwork over schedule, at 95%: {tails['trained network'] / tails['open-loop schedule']:.3f}")


if __name__ == "__main__":
    main()
