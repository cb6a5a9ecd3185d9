from bbext_chain.core.limits import Backoff, TokenBucket


def test_backoff_doubles_up_to_its_longest_and_starts_again_after_a_reset():
    backoff = Backoff(first=0.5, longest=3)
    assert [backoff.next() for _ in range(5)] == [0.5, 1, 2, 3, 3]
    backoff.reset()
    assert backoff.next() == 0.5


def test_a_bucket_allows_its_burst_and_then_its_rate():
    bucket = TokenBucket(rate=2, burst=3)
    assert [bucket.try_spend(10, 1) for _ in range(4)] == [True, True, True, False]
    assert [bucket.try_spend(11, 1) for _ in range(3)] == [True, True, False]


def test_a_bucket_saves_up_no_more_than_its_burst():
    bucket = TokenBucket(rate=2, burst=3)
    bucket.spend(0, 1)
    bucket.spend(1000, 7)
    assert (bucket.delay(1000), bucket.delay(1001), bucket.delay(1003)) == (2, 1, 0)
    bucket.refill()
    assert bucket.delay(1000) == 0
