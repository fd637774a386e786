"""Turns the questions of many threads into few requests."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

Question = TypeVar("Question")
Answer = TypeVar("Answer")


class Combiner(Generic[Question, Answer]):
    """The questions that come while one request is under way go together in the next."""

    def __init__(self, ask_all: Callable[[list[Question]], list[Answer]]) -> None:
        self._ask_all = ask_all
        self._waiting: list[tuple[Question, Future[Answer]]] = []
        self._changed = threading.Condition()
        self._is_asking = False

    def ask(self, question: Question) -> Answer:
        answer: Future[Answer] = Future()
        with self._changed:
            self._waiting.append((question, answer))
            self._changed.wait_for(lambda: answer.done() or not self._is_asking)
            if answer.done():
                return answer.result()
            self._is_asking = True
            taken = list(self._waiting)
            self._waiting.clear()
        self._answer(taken)
        with self._changed:
            self._is_asking = False
            self._changed.notify_all()
        return answer.result()

    def _answer(self, taken: list[tuple[Question, Future[Answer]]]) -> None:
        try:
            answers = self._ask_all([question for question, _ in taken])
        except BaseException as error:  # each thread raises it
            for _, future in taken:
                future.set_exception(error)
        else:
            for (_, future), answer in zip(taken, answers, strict=True):
                future.set_result(answer)
