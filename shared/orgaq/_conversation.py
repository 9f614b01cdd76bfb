"""A conversation, and its form in each provider's API."""

from collections.abc import Iterable, Iterator

from orgaq._messages import Message


class Conversation:
    """An ordered, immutable sequence of messages."""

    def __init__(self, messages: Iterable[Message] = ()) -> None:
        self.messages = tuple(messages)

    def __iter__(self) -> Iterator[Message]:
        return iter(self.messages)

    def __len__(self) -> int:
        return len(self.messages)
