"""The four-parameter injection of bilby's tutorial, by torchmis and by nautilus. It needs lalsuite.

Usage: python -m benchmarks.gravitational_wave torchmis nautilus
"""

import argparse
import tempfile
import time

import bilby
import numpy as np
from bilby import gw

# A merger like GW150914, of which only the masses, the distance and the inclination are sampled.
SAMPLED = {"mass_1": 36.0, "mass_2": 29.0, "luminosity_distance": 2000.0, "theta_jn": 0.4}
SPINS = {"a_1": 0.4, "a_2": 0.3, "tilt_1": 0.5, "tilt_2": 1.0, "phi_12": 1.7, "phi_jl": 0.3}
PLACE = {"ra": 1.375, "dec": -1.2108, "psi": 2.659, "phase": 1.3, "geocent_time": 1126259642.413}


class Counted(gw.GravitationalWaveTransient):
    calls = 0

    def log_likelihood_ratio(self, parameters):
        self.calls += 1
        return super().log_likelihood_ratio(parameters)


def injection():
    """The likelihood and the priors."""
    bilby.core.utils.random.seed(88170235)
    segment = {"duration": 4.0, "sampling_frequency": 2048.0}
    waveforms = gw.WaveformGenerator(
        **segment,
        frequency_domain_source_model=gw.source.lal_binary_black_hole,
        parameter_conversion=gw.conversion.convert_to_lal_binary_black_hole_parameters,
        waveform_arguments={
            "waveform_approximant": "IMRPhenomPv2",
            "reference_frequency": 50.0,
            "minimum_frequency": 20.0,
        },
    )
    detectors = gw.detector.InterferometerList(["H1", "L1"])
    start = PLACE["geocent_time"] - 2
    detectors.set_strain_data_from_power_spectral_densities(**segment, start_time=start)
    detectors.inject_signal(waveform_generator=waveforms, parameters=SAMPLED | SPINS | PLACE)
    priors = gw.prior.BBHPriorDict()
    priors.update(SPINS | PLACE)
    return Counted(detectors, waveforms), priors


def by_torchmis(likelihood, priors, seed):
    with tempfile.TemporaryDirectory() as folder:
        options = {"outdir": folder, "save": False, "seed": seed, "tolerance": 0.05}
        result = bilby.run_sampler(likelihood, priors, sampler="torchmis", **options)
    assert result.meta_data["torchmis"]["reliable"]
    return result.log_bayes_factor, result.log_evidence_err


def by_nautilus(likelihood, priors, seed):
    """Its prior is not renormalised for the constraints, so that is done here."""
    import nautilus

    keys = ["chirp_mass", "mass_ratio", "luminosity_distance", "theta_jn"]

    def place(u):
        return {key: priors[key].rescale(value) for key, value in zip(keys, u, strict=True)}

    def log_ratio(u):
        if not priors.evaluate_constraints(place(u)):
            return -np.inf
        return likelihood.log_likelihood_ratio(place(u) | SPINS | PLACE)

    sampler = nautilus.Sampler(lambda u: u, log_ratio, len(keys), n_live=500, seed=seed)
    sampler.run(n_eff=1000, discard_exploration=True)
    allowed = priors.evaluate_constraints(place(np.random.default_rng(0).random((4, 10**5))))
    return sampler.log_z - np.log(allowed.mean()), sampler.n_eff**-0.5


def main():
    samplers = {"torchmis": by_torchmis, "nautilus": by_nautilus}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="+", choices=samplers)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    bilby.core.utils.logger.setLevel("ERROR")
    for name in options.samplers:
        for seed in range(options.seeds):
            (likelihood, priors), start = injection(), time.perf_counter()
            value, error = samplers[name](likelihood, priors, seed)
            print(
                f"{name}: log Bayes factor {value:.3f} ± {error:.3f}, {likelihood.calls} calls, "
                f"{time.perf_counter() - start:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
