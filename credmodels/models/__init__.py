"""The mixed distributions, in which each risk has a hidden level Θ that is drawn from a known law.

The modules here hold the public classes. Each class is little more than its mathematics, and
inherits everything else from `MixedModel`, in the folder `mixed`.

- `counts`: claim counts, such as `PoissonGamma`.
- `mixtures`: claim counts from risks in a few hidden classes, such as `PoissonMixture`.
- `severity`: claim amounts that are exponential given Θ, such as `ExponentialGamma`.
- `shaped_severity`: claim amounts that are gamma, lognormal or Weibull given Θ.
- `tweedie`: total losses, without variation between risks.
- `glmm`: `GLMMCredibility`, whose family and mixing law are chosen by name.
- `lindley`: conversions between the parameters of the Lindley laws, for counts and for amounts.

What a class declares
---------------------
- ``_law`` is the mixing law of Θ, from `credmodels.distributions.laws`.
- ``_kernel_class`` is a row's distribution given Θ, from `credmodels.distributions.kernels`.
- ``_keywords`` names the options that the constructor takes, of those in `ModelOptions`.
- ``from_params`` converts the literature's parameters to ours, which are the scale ``exp(x'β)``
  and the kernel's shapes, and returns the distribution that has them.
- ``_literature`` converts ours back, for ``dist_params``. Its ``values`` are the shapes. A class
  whose parameters are the same as ours leaves it out.
"""
