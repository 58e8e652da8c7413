"""A node's entry on `/diagnostics`."""

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from .endpoints import Endpoints, message, stamped

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR


class Health:
    """The entry's name is the node's, followed by `title`."""

    def __init__(self, endpoints: Endpoints, title: str, plant: str) -> None:
        self._endpoints, self._publisher = endpoints, endpoints.publisher("/diagnostics")
        self._name, self._plant = f"{endpoints.node.get_fully_qualified_name()}: {title}", plant

    def publish(self, level: bytes, text: str, values: dict[str, object]) -> None:
        """Publish the entry now."""
        pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        entry = DiagnosticStatus(
            level=level, name=self._name, message=text, hardware_id=self._plant, values=pairs
        )
        self._publisher.publish(
            stamped(message("/diagnostics", status=[entry]), self._endpoints.now())
        )
