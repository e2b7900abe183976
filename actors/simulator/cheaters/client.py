"""A client who wants its model for nothing."""

from actors.roles.client.role import Client
from actors.roles.client.session import ClientSession


class _WithholdingSession(ClientSession):
    """Serves the training data, and falls silent once evaluators are drawn."""

    def reveal(self, asker: bytes) -> None:
        if self.task.evaluation is None:
            super().reveal(asker)


class WithholdingClient(Client):
    """Never reveals its test data. It has the history, from which it can build the model itself."""

    session_class = _WithholdingSession
