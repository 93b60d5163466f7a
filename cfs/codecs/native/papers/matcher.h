/* The longest earlier match at each position, from a binary search tree of the window's strings
 * for each pair of first bytes. A search makes its string the root, so age grows with depth. */
#ifndef CFS_PAPERS_MATCHER_H
#define CFS_PAPERS_MATCHER_H

#include "frame.h"

#define MATCHER_TREES (BYTE_VALUES * BYTE_VALUES)
#define MATCHER_MAX_DEPTH 256 /* sorted input makes a tree a list: what lies deeper is dropped */

typedef struct {
    uint32_t from, length; /* length is 0 or at least 2 */
} match;

typedef struct {
    const uint8_t *text;
    uint32_t size, window, longest;
    uint32_t next; /* the first position that is in no tree yet */
    match last;    /* found at next - 1 */
    /* A link is a position plus 1, or 0 for none. `subtrees` is a ring of the window's positions. */
    uint32_t *roots, (*subtrees)[2], mask;
} matcher;

/* A matcher for matches up to `longest` bytes long and `window` bytes back. */
static inline matcher matcher_for(paper_job *job, uint32_t window, uint32_t longest)
{
    uint32_t ring = 1u << ceil_log2(smaller(window + 1, job->size));
    return (matcher){.window = window,
                     .longest = longest,
                     .roots = paper_allocate(job, MATCHER_TREES, sizeof(uint32_t)),
                     .subtrees = paper_allocate(job, ring, sizeof(uint32_t[2])),
                     .mask = ring - 1};
}

/* Forget everything and search text[0, size), which is no longer than the job's block. */
static inline void matcher_start(matcher *m, const uint8_t *text, uint32_t size)
{
    memset(m->roots, 0, MATCHER_TREES * sizeof *m->roots);
    m->text = text;
    m->size = size;
    m->next = 0;
}

static inline match matcher_insert(matcher *m, uint32_t at)
{
    match best = {0, 0};
    const uint8_t *string = m->text + at;
    uint32_t limit = smaller(m->longest, m->size - at);
    if (limit < 2)
        return best;
    uint32_t *root = &m->roots[load_le16(string)], link = *root;
    *root = at + 1;
    /* Where the next lesser and greater strings will hang, and what the last of each had in common. */
    uint32_t *hook[2] = {&m->subtrees[at & m->mask][0], &m->subtrees[at & m->mask][1]};
    uint32_t agreed[2] = {2, 2};
    for (int depth = 0; link && at - (link - 1) <= m->window && depth < MATCHER_MAX_DEPTH; depth++) {
        uint32_t from = link - 1, *below = m->subtrees[from & m->mask];
        uint32_t length = common_prefix(m->text + from, string, smaller(agreed[0], agreed[1]), limit);
        if (length > best.length)
            best = (match){from, length};
        if (length == limit) { /* an equal string: take its place */
            *hook[0] = below[0];
            *hook[1] = below[1];
            return best;
        }
        int greater = m->text[from + length] > string[length];
        *hook[greater] = link;
        hook[greater] = &below[!greater];
        agreed[greater] = length;
        link = below[!greater];
    }
    *hook[0] = *hook[1] = 0;
    return best;
}

/* The longest match for the string at `at`, which never decreases from call to call. */
static inline match match_at(matcher *m, uint32_t at)
{
    while (m->next <= at)
        m->last = matcher_insert(m, m->next++);
    return m->last;
}

#endif
