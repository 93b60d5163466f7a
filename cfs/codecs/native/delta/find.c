/* Finding a block's copies from its base, greedily, with hash chains. */
#include <stdlib.h>
#include <string.h>

#include "copies.h"

#define HASHED 32 /* bytes: so many that even a table's rows seldom share a chain */
#define DEPTH 16

typedef struct {
    const uint8_t *src;
    size_t size;
    cfs_base base;
    uint32_t *heads, *earlier; /* positions in the base, plus 1 */
    unsigned shift;
} finder;

static inline uint64_t word_at(const uint8_t *bytes)
{
    uint64_t word;
    memcpy(&word, bytes, sizeof word);
    return word;
}

static inline uint32_t *head_of(const finder *f, const uint8_t *bytes)
{
    uint64_t hash = 0;
    for (int i = 0; i < HASHED; i += 8)
        hash = ((hash >> 29 | hash << 35) ^ word_at(bytes + i)) * 0x9E3779B97F4A7C15u;
    return &f->heads[hash >> f->shift];
}

/* Make `best` the copy to `at` from `from`, if that is longer. */
static inline void consider(const finder *f, size_t at, size_t from, delta_copy *best)
{
    if (from >= f->base.size)
        return;
    const uint8_t *a = f->src + at, *b = f->base.bytes + from;
    size_t most = f->size - at < f->base.size - from ? f->size - at : f->base.size - from, length = 0;
    while (length + 8 <= most && word_at(a + length) == word_at(b + length))
        length += 8;
    while (length < most && a[length] == b[length])
        length++;
    if (length > best->length)
        *best = (delta_copy){(uint32_t)at, (uint32_t)from, (uint32_t)length};
}

/* Add a copy, grown backwards over new bytes, and over any earlier copies that it can replace whole. */
static void add(const finder *f, delta_script *script, delta_copy copy)
{
    uint32_t start = copy.at;
    while (start && copy.at - start < copy.from &&
           f->src[start - 1] == f->base.bytes[copy.from - (copy.at - start) - 1])
        start--;
    while (script->count && script->copies[script->count - 1].at >= start)
        script->count--;
    if (script->count) {
        delta_copy last = script->copies[script->count - 1];
        start = start > last.at + last.length ? start : last.at + last.length;
    }
    uint32_t grown = copy.at - start;
    script->copies[script->count++] = (delta_copy){start, copy.from - grown, copy.length + grown};
}

int delta_find_copies(delta_script *script, const uint8_t *src, size_t size, cfs_base base, size_t least)
{
    unsigned bits = 8;
    while ((size_t)1 << bits < base.size)
        bits++;
    uint32_t *heads = calloc(((size_t)1 << bits) + base.size, sizeof *heads);
    if (!heads)
        return CFS_NO_MEMORY;
    finder f = {src, size, base, heads, heads + ((size_t)1 << bits), 64 - bits};
    /* Backwards, so that a chain starts with the first of a run of equal bytes: its copy is the longest. */
    for (size_t end = base.size; end >= HASHED; end--) {
        uint32_t *head = head_of(&f, base.bytes + end - HASHED);
        f.earlier[end - HASHED] = *head;
        *head = (uint32_t)(end - HASHED + 1);
    }
    script->count = 0;
    delta_copy last = {0};
    for (size_t at = 0; at + least <= size;) {
        delta_copy best = {0};
        consider(&f, at, last.from + (at - last.at), &best); /* after bytes that were replaced */
        consider(&f, at, last.from + last.length, &best);    /* after bytes that were inserted */
        uint32_t next = *head_of(&f, src + at);
        for (int depth = 0; next && depth < DEPTH; depth++, next = f.earlier[next - 1])
            consider(&f, at, next - 1, &best);
        if (best.length < least) {
            at++;
            continue;
        }
        add(&f, script, last = best);
        at += best.length;
    }
    free(heads);
    return 0;
}
