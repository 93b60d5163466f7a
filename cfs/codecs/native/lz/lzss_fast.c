/* `lzss`: the greedy encoder that every write goes through. */
#include "lzss.h"

enum {
    MAX_TABLE_BITS = 14, /* 64 KiB: half of that is 3% larger and hardly faster */
    TAIL = COPY_STEP,    /* no match starts this close to the end, so wide loads stay in bounds */
    SKIP_SHIFT = 4,      /* the step grows by one after this power of two of fruitless probes */
    MIN_FAR_MATCH = 12,  /* a far distance takes three more bytes and the decoder's slow path */
    /* The most that `put_sequence` writes, overshoot included, without counting. */
    SEQUENCE_ROOM = 1 + COPY_STEP + 1 + LZSS_WORD_BYTES + 1,
};

/* As `lzss_put`, with no branch on the lengths of a usual sequence. */
CFS_INLINE bool put_sequence(lzss_writer *out, const uint8_t *literals, size_t run, size_t length,
                             size_t distance)
{
    size_t excess = length - LZSS_MIN_MATCH, run_full = lzss_run_full(out->run_bits);
    if (CFS_UNLIKELY(run > COPY_STEP || excess >= LZSS_LENGTH_FULL + LZSS_EXTENSION_FULL ||
                     distance >= LZSS_NEAR || out->words - out->bytes < SEQUENCE_ROOM)) {
        lzss_writer copy = *out; /* so that `out` itself can live in registers */
        bool fits = lzss_put(&copy, literals, run, length, distance);
        *out = copy;
        return fits;
    }
    uint8_t *to = out->bytes;
    *to = (uint8_t)(run - run_full);
    to += run >= run_full;
    memcpy(to, literals, COPY_STEP);
    to += run;
    *to = (uint8_t)(excess - LZSS_LENGTH_FULL);
    out->bytes = to + (excess >= LZSS_LENGTH_FULL);
    store_le32(out->words - 4, lzss_word(out->run_bits, run, excess, distance) << 8);
    out->words -= LZSS_WORD_BYTES;
    return true;
}

/* The latest position seen for each hash of `hashed` bytes. */
typedef struct {
    uint32_t *slots;
    unsigned hashed, bits;
} position_table;

/* Record that `word` starts at `at`; returns the earlier position that this displaces. */
CFS_INLINE size_t exchange(position_table table, uint64_t word, size_t at)
{
    uint32_t *slot = table.slots + hash_bytes(word, table.hashed, table.bits);
    size_t earlier = *slot;
    *slot = (uint32_t)at;
    return earlier;
}

/* Advance `*at`, staying below `last`, to where four bytes repeat those at `*from`. Probing in pairs
 * has the second candidate loaded by the time the first is known to fail. */
CFS_INLINE bool find_match(position_table table, const uint8_t *src, size_t last, size_t *at, size_t *from)
{
    for (size_t here = *at, pace = 2 << SKIP_SHIFT; CFS_LIKELY(here < last); here += pace++ >> SKIP_SHIFT) {
        uint64_t word = load_le64(src + here), next_word = load_le64(src + here + 1);
        size_t earlier = exchange(table, word, here), next_earlier = exchange(table, next_word, here + 1);
        uint32_t candidate = load_le32(src + earlier), next_candidate = load_le32(src + next_earlier);
        if (candidate == (uint32_t)word) {
            *at = here;
            *from = earlier;
            return true;
        }
        if (next_candidate == (uint32_t)next_word) {
            *at = here + 1;
            *from = next_earlier;
            return true;
        }
    }
    return false;
}

/* The length of a match whose first four bytes are known to agree; left >= TAIL. The next probe waits
 * for this, and one word's comparison, which settles most matches, is ready sooner than a vector's. */
CFS_INLINE size_t match_length(const uint8_t *text, const uint8_t *earlier, size_t left)
{
    uint64_t difference = load_le64(text + 4) ^ load_le64(earlier + 4);
    if (CFS_LIKELY(difference))
        return 4 + (unsigned)__builtin_ctzll(difference) / 8;
    return 12 + common_length_wide(text + 12, earlier + 12, left - 12);
}

/* How many of the bytes before `at` and `from` agree, up to 7. */
CFS_INLINE size_t common_before(const uint8_t *src, size_t at, size_t from)
{
    if (CFS_UNLIKELY(from < 8))
        return 0;
    return (unsigned)__builtin_clzll((load_le64(src + at - 8) ^ load_le64(src + from - 8)) | 1) / 8;
}

CFS_INLINE ptrdiff_t encode_with(position_table table, const uint8_t *src, size_t size, uint8_t *dst,
                                 size_t capacity)
{
    lzss_writer out = {dst, dst + capacity, lzss_run_bits(size, false)};
    size_t anchor = 0, at = 1, from, last = size > TAIL ? size - TAIL : 0;
    memset(table.slots, 0, sizeof *table.slots << table.bits);
    while (find_match(table, src, last, &at, &from)) {
        size_t end = at + match_length(src + at, src + from, size - at), distance = at - from;
        if (size > LZSS_NEAR && CFS_UNLIKELY(distance >= LZSS_NEAR) && end - at < MIN_FAR_MATCH) {
            at += 2;
            continue;
        }
        at -= min_size(common_before(src, at, from), at - anchor);
        if (!put_sequence(&out, src + anchor, at - anchor, end - at, distance))
            return CFS_NO_ROOM;
        anchor = at = end;
        if (CFS_LIKELY(at < last))
            exchange(table, load_le64(src + at - 2), at - 2);
    }
    return lzss_finish(out, src + anchor, size - anchor, dst, capacity);
}

static ptrdiff_t encode(const uint8_t *src, size_t size, uint8_t *dst, size_t capacity, const int *options,
                        void *primed)
{
    (void)options, (void)primed;
    uint32_t slots[1 << MAX_TABLE_BITS];
    /* A small input clears a small table, and has too few long matches to pass over short ones.
     * In a large one, hashing six bytes gives fewer and longer sequences: faster both ways. */
    if (size <= 8 << 10)
        return encode_with((position_table){slots, 4, 12}, src, size, dst, capacity);
    if (size <= LZSS_SMALL)
        return encode_with((position_table){slots, 5, 13}, src, size, dst, capacity);
    position_table table = {slots, 6, MAX_TABLE_BITS};
    if (size <= LZSS_NEAR) /* the same call, but compiled without the tests for far matches */
        return encode_with(table, src, size, dst, capacity);
    return encode_with(table, src, size, dst, capacity);
}

static int decode(const uint8_t *src, size_t length, uint8_t *dst, size_t size, void *primed)
{
    (void)primed;
    return lzss_decode(src, length, dst, size, (lz_dictionary){0});
}

const cfs_kernel cfs_lzss = {
    .name = "lzss",
    .id = 1,
    .summary = "byte-aligned LZSS with one hash probe, for every write",
    .encode = encode,
    .decode = decode,
};
