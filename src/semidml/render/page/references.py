"""The sources that a methods paragraph may cite."""

REFERENCES = {
    "Robins et al., 1994": "Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some "
    "regressors are not always observed. Journal of the American Statistical Association 89, 846-866.",
    "Chernozhukov et al., 2018": "Chernozhukov, Chetverikov, Demirer, Duflo, Hansen, Newey and Robins (2018). "
    "Double/debiased machine learning for treatment and structural parameters. The Econometrics Journal 21, C1-C68.",
    "Lin, 2013": "Lin (2013). Agnostic notes on regression adjustments to experimental data: reexamining Freedman's "
    "critique. The Annals of Applied Statistics 7, 295-318.",
    "Kato, 2025": "Kato (2025). Semi-supervised treatment effect estimation with unlabeled covariates for "
    "prediction-powered causal inference. arXiv:2511.08303v2.",
    "Dahabreh et al., 2020": "Dahabreh, Robertson, Steingrimsson, Stuart and Hernán (2020). Extending inferences from "
    "a randomized trial to a new target population. Statistics in Medicine 39, 1999-2014.",
    "Signorovitch et al., 2010": "Signorovitch, Wu, Yu, Gerrits, Kantor, Bao, Gupta and Mulani (2010). Comparative "
    "effectiveness without head-to-head trials. PharmacoEconomics 28, 935-945.",
    "Sandqvist, 2024": "Sandqvist (2024). Doubly robust inference with censoring unbiased transformations. "
    "arXiv:2411.04909.",
    "Kallus and Mao, 2025": "Kallus and Mao (2025). On the role of surrogates in the efficient estimation of treatment "
    "effects with limited outcome data. Journal of the Royal Statistical Society B 87, 480-509.",
    "Breslow et al., 2009": "Breslow, Lumley, Ballantyne, Chambless and Kulich (2009). Using the whole cohort in the "
    "analysis of case-cohort data. American Journal of Epidemiology 169, 1398-1405.",
    "Zeng et al., 2023": "Zeng, Kennedy, Bodnar and Naimi (2023). Efficient generalization and transportation. "
    "arXiv:2302.00092.",
    "Bell and McCaffrey, 2002": "Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression "
    "with multi-stage samples. Survey Methodology 28, 169-181.",
    "Pustejovsky and Tipton, 2018": "Pustejovsky and Tipton (2018). Small-sample methods for cluster-robust variance "
    "estimation and hypothesis testing in fixed effects models. Journal of Business & Economic Statistics 36, 672-683.",
    "Newcombe, 2016": "Newcombe (2016). MOVER-R confidence intervals for ratios and products of two independently "
    "estimated quantities. Statistical Methods in Medical Research 25, 1774-1778.",
    "Scharfstein et al., 1999": "Scharfstein, Rotnitzky and Robins (1999). Adjusting for nonignorable drop-out using "
    "semiparametric nonresponse models. Journal of the American Statistical Association 94, 1096-1120.",
    "Chernozhukov et al., 2022": "Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022). Long story short: omitted "
    "variable bias in causal machine learning. NBER Working Paper 30302.",
    "VanderWeele and Ding, 2017": "VanderWeele and Ding (2017). Sensitivity analysis in observational research: "
    "introducing the E-value. Annals of Internal Medicine 167, 268-274.",
    "Jackson et al., 2014": "Jackson, White, Seaman, Evans, Baisley and Carpenter (2014). Relaxing the independent "
    "censoring assumption in the Cox proportional hazards model using multiple imputation. Statistics in Medicine 33, "
    "4681-4694.",
    "Schuler et al., 2022": "Schuler, Walsh, Hall, Walsh and Fisher (2022). Increasing the efficiency of randomized "
    "trial estimates via linear adjustment for a prognostic score. The International Journal of Biostatistics 18, "
    "329-356.",
    "Li et al., 2023": "Li, Miao, Lu and Zhou (2023). Improving efficiency of inference in clinical trials with "
    "external control data. Biometrics 79, 394-403.",
    "Phillippo et al., 2018": "Phillippo, Ades, Dias, Palmer, Abrams and Welton (2018). Methods for "
    "population-adjusted indirect comparisons in health technology appraisal. Medical Decision Making 38, 200-211.",
}


def cited_in(text: str) -> list[str]:
    """Return those that a text cites, in alphabetical order."""
    return sorted(full for short, full in REFERENCES.items() if f"({short})" in text)
