"""Several users: `Streams` against the same words given as one `Codebook`."""

from functools import partial

import pass_sm as ps

from .tools import TWO_CORES, Rows, format_ratio, measure_time

# The parts, and the BER.
_LINKS = ([ps.QSM(2, 4, 4)] * 2, 1e-7), ([ps.SM(1, 4, 4)] * 4, 1e-5)


def compare_with_codebook() -> Rows:
    """Time one point to 5 %. A `Codebook` has no field for a user, so both count all the bits."""
    yield "Scheme", "SNR, dB", "BER", "Streams", "Codebook", "Ratio", "Streams, user 0's bits"
    for parts, ber in _LINKS:
        streams = ps.Streams(parts)
        room = ps.Room(ue_area=((0, 20), (0, 20 / len(parts))))
        snr_db = round(ps.required_snr(streams, room, ber, rel_error=0.2).value)
        run = partial(ps.simulate, channel=room, snr_db=snr_db, executor=TWO_CORES)
        streams_time, curve = measure_time(partial(run, streams))
        codebook_time, _ = measure_time(
            partial(run, ps.Codebook(streams.codebook, streams.n_wg)), 1
        )
        user_time, _ = measure_time(partial(run, streams, errors="stream_0"))
        yield (
            streams.legend_name,
            snr_db,
            f"{curve.ber[0]:.1e}",
            streams_time,
            codebook_time,
            format_ratio(codebook_time / streams_time),
            user_time,
        )
