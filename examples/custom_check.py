"""A check of your own, which every fit then runs.

The manual explains it in docs/guides/plugins.md.
"""

# %% Write the check, test it and register it
import semidml
from semidml.datasets import make_two_sample
from semidml.report import Finding
from semidml.testing import check_diagnostic


def small_arms(context):
    for arm in range(len(context.rows.mu)):
        if (count := context.rows.in_arm(arm).sum()) < 200:
            yield Finding("small_arm", f"Arm {arm} has {count} outcomes, and our protocol asks for 200.")


class ProtocolPlugin:
    @semidml.hookimpl
    def semidml_checks(self):
        return {"small arms": small_arms}


check_diagnostic(small_arms)
name = semidml.register(ProtocolPlugin)
model = semidml.DoubleMLSemiIRM(make_two_sample(300, 900, random_state=0).data, beta=0.0, random_state=0).fit()
for finding in model.diagnostics().findings:
    print(finding.code, finding.text)
semidml.unregister(name)
