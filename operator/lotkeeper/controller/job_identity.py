"""How the operator knows its Jobs: by a label, and by the audience of their tokens."""

from lotkeeper.manifests.fields import GROUP

POLICY_LABEL = f"{GROUP}/policy-uid"
KIND_LABEL = f"{GROUP}/kind"
JOB_NAME_LABEL = "batch.kubernetes.io/job-name"  # which Kubernetes gives a Job's pods

JOB_SELECTOR = POLICY_LABEL


def audience(job_name: str) -> str:
    """The API server accepts no token of this audience, and the operator only for this Job's run."""
    return f"{GROUP}/job/{job_name}"
