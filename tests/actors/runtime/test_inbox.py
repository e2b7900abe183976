from actors.runtime.inbox import LARGE_BUDGET_BYTES, SMALL_BUDGET_BYTES, SMALL_PACKET_BYTES, Inbox

SMALL, LARGE = bytes(SMALL_PACKET_BYTES), bytes(1 << 20)


def test_a_site_with_a_gateway_bounds_an_inbox_in_bytes_and_frees_what_is_taken():
    inbox = Inbox(limits_bytes=True)
    for _ in range(2):
        inbox.add([LARGE] * 1_000 + [SMALL] * 4_000)
        packets = inbox.take(10_000)
        assert packets.count(LARGE) * len(LARGE) == LARGE_BUDGET_BYTES
        assert packets.count(SMALL) * len(SMALL) == SMALL_BUDGET_BYTES


def test_a_packet_above_the_budget_gets_in_and_shuts_out_no_small_one(monkeypatch):
    monkeypatch.setattr("actors.runtime.inbox.LARGE_BUDGET_BYTES", len(LARGE) // 2)
    inbox = Inbox(limits_bytes=True)
    inbox.add([LARGE, LARGE, b"vote"])
    assert inbox.take(10) == [LARGE, b"vote"]


def test_without_a_gateway_only_the_number_is_bounded_and_the_oldest_go():
    inbox = Inbox(limits_bytes=False)
    inbox.add([b"first", *[LARGE] * 16_384])
    assert inbox.take(20_000) == [LARGE] * 16_384
