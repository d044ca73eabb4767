"""Expectation propagation for a Gaussian process of which only signs have been observed."""

import numpy as np

from libc.math cimport M_PI, M_SQRT1_2, erfc, exp, log, sqrt

from blas cimport dot, symmetric_add_outer
from model_arrays cimport clip, doubles

cdef double MAX_SURPRISE = 8  # A sign that is more standard deviations off counts as this many.
cdef double SETTLED = 0.05  # A smaller change to a marginal, in its standard deviations, is not worth making.
cdef int MAX_SWEEPS = 12  # Most fits settle in three to five.


def propagate(covariance, signs, double mean, double chance):
    """Returns the sites' precisions, their precisions times their means, and the log of the evidence.

    The process has this prior mean, which the sites leave out. A negative sign is also seen by `chance`,
    whatever the process is. See Rasmussen and Williams, Gaussian Processes for Machine Learning, section 3.6.
    """
    cdef int m = len(signs), i, j, changes
    posterior, precisions, shifts, scratch = covariance.copy(), np.zeros(m), np.zeros(m), np.zeros(3 * m)
    cdef const double* sign = doubles(signs, m)
    cdef double* sigma = doubles(posterior, m * m)
    cdef double* tau = doubles(precisions, m)
    cdef double* nu = doubles(shifts, m)
    cdef double* mu = doubles(scratch, 3 * m)
    cdef double* column = mu + m
    cdef double* log_scale = column + m
    cdef double evidence = 0, own, variance, centre, z, mass, pull, new_mean, new_tau, new_nu, growth, weight
    cdef bint is_settled
    with nogil:
        for _ in range(MAX_SWEEPS):
            changes = 0
            for i in range(m):
                own = sigma[i * m + i]
                if not (own > 0 and tau[i] * own < 1):  # Rounding has left no cavity.
                    continue
                variance = own / (1 - tau[i] * own)
                centre = variance * (mu[i] / own - nu[i])
                z = clip(sign[i] * (centre + mean) / sqrt(variance), -MAX_SURPRISE, MAX_SURPRISE)
                mass = (1 - chance) * erfc(-z * M_SQRT1_2) / 2 + chance * (sign[i] < 0)
                pull = (1 - chance) * exp(-z * z / 2) / sqrt(2 * M_PI) / mass
                new_mean = centre + sign[i] * pull * sqrt(variance)
                # A sign that may be chance can widen the distribution. A site then only shifts it.
                new_tau = (1 / clip(1 - pull * (z + pull), 0, 1) - 1) / variance
                new_nu = new_mean * (new_tau + 1 / variance) - centre / variance
                growth = 1 + (new_tau - tau[i]) * own
                weight = (new_nu - nu[i] - (new_tau - tau[i]) * mu[i]) / growth
                if is_settled := abs(growth - 1) + abs(weight) * sqrt(own) < SETTLED:
                    new_tau, new_mean = tau[i], mu[i]
                log_scale[i] = log(mass) + (
                    centre * centre / variance
                    - new_mean * new_mean * (new_tau + 1 / variance)
                    + log(1 + new_tau * variance)
                ) / 2
                if is_settled:
                    continue

                for j in range(m):
                    column[j] = sigma[i * m + j] if j < i else sigma[j * m + i]
                    mu[j] += weight * column[j]
                symmetric_add_outer(m, sigma, (tau[i] - new_tau) / growth, column)
                tau[i], nu[i] = new_tau, new_nu
                evidence -= log(growth) / 2
                changes += 1
            if not changes:
                break
        evidence += dot(m, nu, mu) / 2
        for i in range(m):
            evidence += log_scale[i]
    return precisions, shifts, evidence
