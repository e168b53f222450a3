"""A `bustr` command in a Kubernetes pod that asks for GPUs or TPU chips."""

from typing import Any

from airflow.providers.cncf.kubernetes.operators.pod import KubernetesPodOperator
from airflow.sdk import Context
from airflow.sdk.exceptions import AirflowException, AirflowFailException
from kubernetes.client import V1Pod, V1ResourceRequirements

from bustr.cli import NEEDS_MENDING
from dags.wiring.operators import Plan, fail_without_retry
from schemas.config.operations import Pod

_RESOURCES = {"gpu": "nvidia.com/gpu", "tpu": "google.com/tpu"}
# A node pool with accelerators often starts from no nodes.
_STARTUP_S = 1800


class TrainingPod(KubernetesPodOperator):
    """Runs a `bustr` command in a pod.

    The pod's template must mount the config and the home at the paths that they have for Airflow.
    """

    def __init__(self, *, plan: Plan, settings: Pod, accelerator: str, **options: Any) -> None:
        super().__init__(
            kubernetes_conn_id=settings.connection,
            pod_template_file=settings.template,
            namespace=settings.namespace,
            image=settings.image,
            cmds=["bustr"],
            startup_timeout_seconds=_STARTUP_S,
            termination_message_policy="FallbackToLogsOnError",  # so that the failure quotes the cause
            log_pod_spec_on_failure=False,
            **options,
        )
        self.plan = plan
        self._devices = {_RESOURCES[accelerator]: str(settings.devices)} if accelerator in _RESOURCES else {}

    def build_pod_request_obj(self, *arguments: Any, **options: Any) -> V1Pod:
        """Add the devices to the template's resources, all of which `container_resources` would replace."""
        pod = super().build_pod_request_obj(*arguments, **options)
        container = pod.spec.containers[0]
        container.resources = container.resources or V1ResourceRequirements()
        container.resources.limits = (container.resources.limits or {}) | self._devices
        return pod

    def execute(self, context: Context) -> Any:
        """Run the task's command in a pod."""
        with fail_without_retry():
            # Kubernetes would expand $(NAME) in an argument.
            self.arguments = [argument.replace("$", "$$") for argument in self.plan(context)]
        return super().execute(context)

    def cleanup(self, pod: V1Pod, remote_pod: V1Pod, *arguments: Any, **options: Any) -> None:
        """Clean up as usual, but let a failure that a person must mend go without retries."""
        try:
            super().cleanup(pod, remote_pod, *arguments, **options)
        except AirflowException as error:
            if find_exit_code(remote_pod, self.base_container_name) == NEEDS_MENDING:
                raise AirflowFailException(str(error)) from None
            raise


def find_exit_code(pod: V1Pod, container: str) -> int | None:
    """Find a container's exit code, or None if it has not ended."""
    statuses = (pod.status and pod.status.container_statuses) or ()
    ends = (status.state and status.state.terminated for status in statuses if status.name == container)
    return next((end.exit_code for end in ends if end), None)
