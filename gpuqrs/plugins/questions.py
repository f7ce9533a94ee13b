"""Let a long task in a child process put questions to its parent, each of which shows that it has not hung."""

import pickle
from typing import IO, Any, NamedTuple


class Question(NamedTuple):
    """Hold what a child asks its parent, and the seconds that it may then take until its next message.

    A `timeout` of 0 stands for the time that is allowed for loading code.
    """

    content: Any
    timeout: float


def ask_parent(requests: IO[bytes], replies: IO[bytes], question: Question) -> Any:
    """Send a question through a child's pipes, and return the parent's answer."""
    pickle.dump(question, replies, pickle.HIGHEST_PROTOCOL)
    replies.flush()
    return pickle.load(requests)
