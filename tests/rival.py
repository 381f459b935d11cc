"""A TCP download in a MemoryLink's queue. It follows RFC 9438, and shares no code with ours."""

import random


class Rival:
    def __init__(self, link, start, stop=float("inf")):
        self.link, self.stop = link, stop
        self.delivered = self.flying = 0
        self.window, self.peak, self.lost_at = 10.0, 0.0, -1.0
        self.random = random.Random(start)
        link.at(start, self.send)

    def send(self):
        link = self.link
        while self.flying < self.window and link.now < self.stop:
            self.flying += 1
            # A little jitter, or a flow that is clocked by the queue would always find it just so.
            link.at(link.now + self.random.uniform(0, 12112 / link.path.rate), self.enter)

    def enter(self):
        link, sent_at = self.link, self.link.now
        passed = link.enqueue(1514)
        known_at = (passed or sent_at + link.path.queue) + link.path.round_trip
        link.at(known_at, lambda: self.answered(sent_at, bool(passed)))

    def answered(self, sent_at, arrived):
        now = self.link.now
        self.flying -= 1
        self.delivered += 1514 * arrived
        if not arrived and sent_at > self.lost_at:
            self.peak, self.window, self.lost_at = self.window, max(2, 0.7 * self.window), now
        elif arrived and not self.peak:
            self.window += 1
        elif arrived:
            target = self.peak + 0.4 * (now - self.lost_at - (0.75 * self.peak) ** (1 / 3)) ** 3
            self.window += min(max(target - self.window, 0.53), self.window / 2) / self.window
        self.send()
