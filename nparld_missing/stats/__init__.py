"""The numerical core: arrays in, arrays out, with no data frames, column names or user messages.

Every analysis runs the same five steps, and an option replaces one of them:

1. Build the weighted distribution of each cell (`distributions`).
2. Compute the estimate and each subject's influence on it (`estimands`).
3. Adjust both for the covariates (`adjustment`).
4. Estimate the covariance (`covariance`, `sampling_units`).
5. Select the reference distribution of the tests (`reference`).

`effects` runs steps 1 to 4. `omnibus`, `contrasts` and `posthoc` compute the statistics of step 5.

Shapes use the notation of docs/methods.md: `n` subjects, `a` groups, `d` occasions and `m`
estimates. A shape that starts with `...` accepts leading batch axes.
"""
