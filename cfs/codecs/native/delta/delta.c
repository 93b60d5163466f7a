#include "delta.h"

#include <stdlib.h>
#include <string.h>

#include "copies.h"

#define MOST_LEARNED ((size_t)256 << 10) /* of the base: ppm's tree has room for little more */
#define FREELY_LEARNED 1024              /* whatever the effort */
#define LEAD_IN 16                       /* bytes of a copy that are the context of the new bytes after it */

_Static_assert(LEAD_IN <= SHORTEST_COPY, "a lead-in lies within one copy");

typedef struct {
    delta_script script;
    uint32_t *edges; /* in order, the places in the base that new bytes lie next to */
    size_t edge_count, new_bytes;
    cfs_text text; /* the base near the edges, and then each gap between copies after its lead-in */
} delta;

static bool open_delta(delta *d, size_t size)
{
    size_t most = size / SHORTEST_COPY + 1;
    *d = (delta){.script.copies = malloc(most * sizeof(delta_copy)), .edges = malloc(2 * most * sizeof(uint32_t))};
    return d->script.copies && d->edges;
}

static void close_delta(delta *d)
{
    free(d->script.copies);
    free(d->edges);
    free(d->text.bytes);
}

typedef struct {
    size_t start, end;
} range;

/* The new bytes before copy `i`, or after the last. */
static range gap_before(const delta_script *script, size_t i, size_t size)
{
    return (range){i ? script->copies[i - 1].at + script->copies[i - 1].length : 0,
                   i < script->count ? script->copies[i].at : size};
}

static int ascending(const void *a, const void *b)
{
    return (*(const uint32_t *)a > *(const uint32_t *)b) - (*(const uint32_t *)a < *(const uint32_t *)b);
}

static void find_edges(delta *d, size_t size)
{
    const delta_copy *copies = d->script.copies;
    for (size_t i = 0; i <= d->script.count; i++) {
        range gap = gap_before(&d->script, i, size);
        d->new_bytes += gap.end - gap.start;
        if (gap.start < gap.end && i)
            d->edges[d->edge_count++] = copies[i - 1].from + copies[i - 1].length;
        if (gap.start < gap.end && i < d->script.count)
            d->edges[d->edge_count++] = copies[i].from;
    }
    if (!d->script.count)
        d->edges[d->edge_count++] = 0;
    qsort(d->edges, d->edge_count, sizeof *d->edges, ascending);
}

/* Return how much of the base lies within reach of an edge, and copy that to `out` unless it is NULL. */
static size_t gather_near(const delta *d, cfs_base base, uint8_t *out)
{
    size_t reach = ((size_t)1 << d->script.reach) - 1, total = 0, done = 0;
    for (size_t i = 0; i < d->edge_count; i++) {
        size_t edge = d->edges[i], start = edge > done + reach ? edge - reach : done;
        done = edge + reach < base.size ? edge + reach : base.size;
        if (out)
            memcpy(out + total, base.bytes + start, done - start);
        total += done - start;
    }
    return total;
}

/* Lay out the text that the kernel sees. Of `block`, only the copies need be right yet. */
static int make_text(delta *d, const uint8_t *block, size_t size, cfs_base base)
{
    size_t at = gather_near(d, base, NULL), room = at + size;
    if (at > MOST_LEARNED)
        return CFS_MALFORMED;
    uint8_t *bytes = malloc(2 * room);
    if (!bytes)
        return CFS_NO_MEMORY;
    uint8_t *known = memset(bytes + room, 1, room);
    gather_near(d, base, bytes);
    for (size_t i = 0; i <= d->script.count; i++) {
        range gap = gap_before(&d->script, i, size);
        size_t lead = i ? LEAD_IN : 0, length = gap.end - gap.start;
        if (length) {
            memcpy(bytes + at, block + gap.start - lead, lead + length);
            memset(known + at + lead, 0, length);
            at += lead + length;
        }
    }
    d->text = (cfs_text){bytes, known, at};
    return 0;
}

static size_t copy_gaps(const delta_script *script, const uint8_t *src, size_t size, uint8_t *dst)
{
    size_t length = 0;
    for (size_t i = 0; i <= script->count; i++) {
        range gap = gap_before(script, i, size);
        memcpy(dst + length, src + gap.start, gap.end - gap.start);
        length += gap.end - gap.start;
    }
    return length;
}

static ptrdiff_t put_stored(delta *d, const uint8_t *src, size_t size, uint8_t *dst, size_t capacity)
{
    d->script.stored = true;
    ptrdiff_t length = delta_write_script(&d->script, size, dst, capacity);
    if (length < 0 || (size_t)length + d->new_bytes > capacity)
        return CFS_NO_ROOM;
    return length + (ptrdiff_t)copy_gaps(&d->script, src, size, dst + length);
}

static ptrdiff_t encode(delta *d, const cfs_kernel *kernel, const uint8_t *src, size_t size, cfs_base base,
                        uint8_t *dst, size_t capacity, delta_options options, void *primed)
{
    if (delta_find_copies(&d->script, src, size, base, options.least_copy))
        return CFS_NO_MEMORY;
    find_edges(d, size);
    if (!d->new_bytes)
        return put_stored(d, src, size, dst, capacity);
    uint64_t budget = FREELY_LEARNED + (uint64_t)options.effort * d->new_bytes;
    budget = budget < MOST_LEARNED ? budget : MOST_LEARNED;
    for (d->script.reach = MOST_REACH; gather_near(d, base, NULL) > budget;)
        d->script.reach--;
    ptrdiff_t start = delta_write_script(&d->script, size, dst, capacity);
    ptrdiff_t status = start < 0 ? start : make_text(d, src, size, base);
    if (status)
        return status;
    size_t room = capacity - (size_t)start;
    ptrdiff_t length = kernel->encode_gaps(d->text, dst + start, room < d->new_bytes ? room : d->new_bytes - 1, primed);
    if (length == CFS_NO_ROOM)
        return put_stored(d, src, size, dst, capacity);
    return length < 0 ? length : start + length;
}

static int decode(delta *d, const cfs_kernel *kernel, const uint8_t *src, size_t length, cfs_base base,
                  uint8_t *dst, size_t size, void *primed)
{
    ptrdiff_t start = delta_read_script(&d->script, size, base.size, src, length);
    if (start < 0)
        return (int)start;
    src += start;
    length -= (size_t)start;
    for (const delta_copy *copy = d->script.copies; copy < d->script.copies + d->script.count; copy++)
        memcpy(dst + copy->at, base.bytes + copy->from, copy->length);
    find_edges(d, size);
    if (d->script.stored ? length != d->new_bytes : !d->new_bytes)
        return CFS_MALFORMED;
    if (!d->script.stored) {
        int status = make_text(d, dst, size, base);
        if (status || (status = kernel->decode_gaps(src, length, d->text, primed)))
            return status;
        src = d->text.bytes + gather_near(d, base, NULL);
    }
    for (size_t i = 0; i <= d->script.count; i++) {
        range gap = gap_before(&d->script, i, size);
        src += i && gap.start < gap.end && !d->script.stored ? LEAD_IN : 0;
        memcpy(dst + gap.start, src, gap.end - gap.start);
        src += gap.end - gap.start;
    }
    return 0;
}

ptrdiff_t cfs_delta_encode(const cfs_kernel *kernel, const uint8_t *src, size_t size, cfs_base base,
                           uint8_t *dst, size_t capacity, delta_options options, void *primed)
{
    delta d;
    ptrdiff_t length =
        open_delta(&d, size) ? encode(&d, kernel, src, size, base, dst, capacity, options, primed) : CFS_NO_MEMORY;
    close_delta(&d);
    return length;
}

ptrdiff_t cfs_delta_gaps(const uint8_t *src, size_t size, cfs_base base, uint8_t *dst, size_t *copies)
{
    delta d;
    ptrdiff_t length = CFS_NO_MEMORY;
    if (open_delta(&d, size) && !delta_find_copies(&d.script, src, size, base, DELTA_LEAST_COPY))
        length = (ptrdiff_t)copy_gaps(&d.script, src, size, dst);
    *copies = d.script.count;
    close_delta(&d);
    return length;
}

int cfs_delta_decode(const cfs_kernel *kernel, const uint8_t *src, size_t length, cfs_base base, uint8_t *dst,
                     size_t size, void *primed)
{
    delta d;
    int status = open_delta(&d, size) ? decode(&d, kernel, src, length, base, dst, size, primed) : CFS_NO_MEMORY;
    close_delta(&d);
    return status;
}
