/* Dictionary training as a covering problem, in the manner of the COVER algorithm.
 *
 * A gram is a short string, worth more the more samples hold it. Segments of the samples are taken
 * greedily by the worth of the grams that no segment taken before them holds. */
#include "train.h"

#include <stdlib.h>

#include "lz/bytes.h"
#include "lz/lzh_train.h"

enum {
    /* On source code, grams of 6 to 8 bytes and segments of 128 to 512 are all within 0.6%. */
    GRAM = 8,
    SEGMENT = 256,
    MIN_WORTH = SEGMENT / 8,          /* a segment that shares less does not repay its place */
    MAX_TABLE_BITS = 22,              /* 32 MiB, a slot for each distinct gram in 16 MB of text */
    CODES_ROOM = 512,                 /* twice what the codes of `lzh` usually come to */
    MIN_WITH_CODES = 16 * CODES_ROOM, /* a smaller dictionary is better spent on content */
    LOOKAHEAD = 24,                   /* slots fetched early: the table is far larger than the caches */
};

/* One gram's slot. Grams that collide compete for it, so a frequent one is never lost to rare ones. */
typedef struct {
    uint16_t check;   /* more bits of the gram's hash */
    uint16_t holders; /* how many samples hold it; once counted, its worth */
    uint32_t visit;   /* the last sample or scoring that met it */
} gram;

typedef struct {
    uint32_t worth; /* when last scored: it can only have fallen since */
    uint32_t start, end;
} segment;

typedef struct {
    const uint8_t *bytes;
    size_t size;
    gram *grams;
    unsigned table_bits;
    uint32_t visits;
    segment *heap; /* the most worth first */
    size_t candidates;
} trainer;

CFS_INLINE gram *slot_at(const trainer *self, size_t at, uint16_t *check)
{
    uint64_t hash = load_le64(self->bytes + at) * GOLDEN_MULTIPLIER;
    hash = (hash ^ hash >> 32) * GOLDEN_MULTIPLIER;
    *check = (uint16_t)(hash >> 24);
    return self->grams + (hash >> (64 - self->table_bits));
}

/* The slot of the gram at `at`, or `nothing` if another gram has it. */
CFS_INLINE gram *gram_at(const trainer *self, size_t at, gram *nothing)
{
    uint16_t check;
    gram *slot = slot_at(self, at, &check);
    return slot->check == check ? slot : nothing;
}

CFS_INLINE void prefetch(const trainer *self, size_t at)
{
    uint16_t check;
    if (at + GRAM <= self->size)
        __builtin_prefetch(slot_at(self, at, &check));
}

static void count_grams(trainer *self, cfs_samples samples)
{
    for (size_t number = 0; number < samples.count && !*samples.stop; number++) {
        uint32_t visit = ++self->visits;
        for (size_t at = cfs_sample_start(samples, number); at + GRAM <= samples.ends[number]; at++) {
            prefetch(self, at + LOOKAHEAD);
            uint16_t check;
            gram *slot = slot_at(self, at, &check);
            if (slot->check == check) {
                slot->holders += slot->visit != visit && slot->holders < UINT16_MAX;
                slot->visit = visit;
            } else if (slot->holders <= 1) {
                *slot = (gram){check, 1, visit};
            }
        }
    }
    for (gram *slot = self->grams; slot < self->grams + ((size_t)1 << self->table_bits); slot++)
        slot->holders -= slot->holders > 0; /* the dictionary itself must hold one copy */
}

static uint32_t worth_of(trainer *self, segment piece)
{
    uint32_t worth = 0, visit = ++self->visits;
    gram nothing = {0};
    for (size_t at = piece.start; at + GRAM <= piece.end; at++) {
        prefetch(self, at + LOOKAHEAD);
        gram *slot = gram_at(self, at, &nothing);
        worth += slot->visit != visit ? slot->holders : 0;
        slot->visit = visit;
    }
    return worth;
}

static void sift_down(trainer *self, size_t parent)
{
    segment *heap = self->heap, moving = heap[parent];
    for (size_t child; (child = 2 * parent + 1) < self->candidates; parent = child) {
        child += child + 1 < self->candidates && heap[child + 1].worth > heap[child].worth;
        if (heap[child].worth <= moving.worth)
            break;
        heap[parent] = heap[child];
    }
    heap[parent] = moving;
}

static void list_candidates(trainer *self, cfs_samples samples)
{
    for (size_t number = 0; number < samples.count && !*samples.stop; number++) {
        size_t end = samples.ends[number];
        for (size_t at = cfs_sample_start(samples, number); at < end; at += SEGMENT) {
            segment piece = {.start = (uint32_t)at, .end = (uint32_t)min_size(at + SEGMENT, end)};
            piece.worth = worth_of(self, piece);
            self->heap[self->candidates++] = piece;
        }
    }
    for (size_t parent = self->candidates / 2; parent--;)
        sift_down(self, parent);
}

/* Trim the worthless ends of `piece`, which has some worth, and mark its grams as covered. */
static segment take(trainer *self, segment piece)
{
    gram nothing = {0};
    while (!gram_at(self, piece.start, &nothing)->holders)
        piece.start++;
    while (!gram_at(self, piece.end - GRAM, &nothing)->holders)
        piece.end--;
    for (size_t at = piece.start; at + GRAM <= piece.end; at++)
        gram_at(self, at, &nothing)->holders = 0;
    return piece;
}

/* Fill dst[0, room) from its end; returns the room left. Only the top of the heap is scored again:
 * if it stays on top, nothing below can beat it. */
static size_t cover(trainer *self, cfs_samples samples, uint8_t *dst, size_t room)
{
    while (room && self->candidates && self->heap[0].worth >= MIN_WORTH && !*samples.stop) {
        uint32_t worth = worth_of(self, self->heap[0]);
        if (worth == self->heap[0].worth) {
            segment piece = take(self, self->heap[0]);
            size_t length = min_size(piece.end - piece.start, room);
            room -= length;
            memcpy(dst + room, self->bytes + piece.start, length);
            worth = 0;
        }
        self->heap[0].worth = worth;
        sift_down(self, 0);
    }
    return room;
}

/* Put the chosen segments at the end of dst[0, capacity); returns their length or CFS_NO_MEMORY. */
static ptrdiff_t choose_content(cfs_samples samples, uint8_t *dst, size_t capacity)
{
    size_t total = cfs_sample_start(samples, samples.count);
    unsigned table_bits = (unsigned)min_size(floor_log2((uint32_t)total | 1) + 2, MAX_TABLE_BITS);
    trainer self = {
        .bytes = samples.bytes,
        .size = total,
        .grams = calloc((size_t)1 << table_bits, sizeof(gram)),
        .table_bits = table_bits,
        .heap = malloc((total / SEGMENT + samples.count + 1) * sizeof(segment)),
    };
    ptrdiff_t length = CFS_NO_MEMORY;
    if (self.grams && self.heap) {
        count_grams(&self, samples);
        list_candidates(&self, samples);
        length = (ptrdiff_t)(capacity - cover(&self, samples, dst, capacity));
    }
    free(self.grams);
    free(self.heap);
    return length;
}

ptrdiff_t cfs_train(cfs_samples samples, uint8_t *dst, size_t capacity)
{
    size_t codes_room = capacity >= MIN_WITH_CODES ? CODES_ROOM : 0;
    ptrdiff_t size = choose_content(samples, dst + codes_room, capacity - codes_room);
    if (size <= 0)
        return size;
    const uint8_t *content = dst + capacity - size;
    ptrdiff_t codes = codes_room ? lzh_train_codes(samples, content, (size_t)size, dst, codes_room) : 0;
    if (codes == CFS_NO_MEMORY)
        return codes;
    if (codes == CFS_NO_ROOM)
        codes = 0;
    memmove(dst + codes, content, (size_t)size);
    return codes + size;
}
