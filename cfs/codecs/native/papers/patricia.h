/* LZFG's dictionaries: Patricia tries of the strings that start where recent phrases did, one trie
 * for each context, with leaves and nodes drawn from common pools.
 *
 * Growing and pruning need only parents and depths. That is what lets a decoder keep the same
 * tries, though it has yet to see the byte on which a new leaf branches. */
#ifndef CFS_PAPERS_PATRICIA_H
#define CFS_PAPERS_PATRICIA_H

#include "edges.h"
#include "recency.h"

#define ORDER_0_ROOT 1 /* the roots of the order-1 contexts follow it */
#define FIRST_NODE (ORDER_0_ROOT + 1 + BYTE_VALUES)
#define MAX_NODES (16u << 10) /* both limits are Hoang, Long and Vitter's */
#define MAX_LEAVES (32u << 10)
#define FIRST_LEAF (FIRST_NODE + MAX_NODES)
#define VERTICES (FIRST_LEAF + MAX_LEAVES)
#define MAX_GROWTH 2 /* a phrase adds a leaf, and perhaps a node, in each of up to two orders */

enum { NODES, LEAVES };

typedef struct {
    uint32_t start, depth; /* it spells text[start, start + depth); a leaf runs to the block's end */
    uint16_t root, parent;
    uint16_t child_xor; /* of all its children: the last one's number, when only one is left */
    uint16_t children;
} vertex;

/* A string in a trie: `depth` bytes long, and ending at `vertex` or on the arc into it. */
typedef struct {
    uint16_t vertex;
    uint32_t depth;
} locus;

typedef struct {
    const uint8_t *text;
    uint32_t size;
    bool searchable; /* if not, as in a decoder, only the roots' edges are kept */
    edge_table edges;
    uint32_t leaves_made, leaves_pruned; /* leaves take their numbers in rotation */
    uint32_t nodes_made, spare_count;
    uint16_t spare_nodes[MAX_NODES];
    uint16_t recent[FIRST_NODE][2]; /* by root: the recency lists of its NODES and LEAVES */
    recency_item items[VERTICES];
    vertex vertices[VERTICES];
} forest;

/* Return empty tries over the job's block, which is or will be at `text`; NULL if out of memory. */
static inline forest *forest_for(paper_job *job, const uint8_t *text, bool searchable)
{
    forest *f = paper_allocate(job, 1, sizeof *f);
    edge_table edges = edge_table_for(job, VERTICES);
    if (job->out_of_memory)
        return NULL;
    f->text = text;
    f->size = job->size;
    f->searchable = searchable;
    f->edges = edges;
    for (uint16_t root = ORDER_0_ROOT; root < FIRST_NODE; root++) {
        f->vertices[root].root = root;
        recency_push(f->items, &f->recent[root][NODES], root);
    }
    return f;
}

static inline uint16_t *recency_list_of(forest *f, uint16_t v)
{
    return &f->recent[f->vertices[v].root][v >= FIRST_LEAF ? LEAVES : NODES];
}

static inline void move_to_front(forest *f, uint16_t v)
{
    recency_remove(f->items, recency_list_of(f, v), v);
    recency_push(f->items, recency_list_of(f, v), v);
}

static inline uint32_t parent_depth(const forest *f, uint16_t v)
{
    return f->vertices[f->vertices[v].parent].depth;
}

static inline void attach(forest *f, uint16_t parent, uint16_t child)
{
    f->vertices[child].parent = parent;
    f->vertices[parent].child_xor ^= child;
    f->vertices[parent].children++;
    if (f->searchable || parent < FIRST_NODE)
        edge_add(&f->edges, parent, f->text[f->vertices[child].start + f->vertices[parent].depth], child);
}

/* Part `child` from its parent, and return that. */
static inline uint16_t detach(forest *f, uint16_t child)
{
    uint16_t parent = f->vertices[child].parent;
    f->vertices[parent].child_xor ^= child;
    f->vertices[parent].children--;
    if (f->searchable || parent < FIRST_NODE)
        edge_remove(&f->edges, parent, child);
    return parent;
}

static inline void add_vertex(forest *f, uint16_t v, uint16_t parent, uint32_t start, uint32_t depth)
{
    f->vertices[v] = (vertex){.start = start, .depth = depth, .root = f->vertices[parent].root};
    attach(f, parent, v);
    recency_push(f->items, recency_list_of(f, v), v);
}

/* The longest prefix of text[at, at + limit) under `root`. Unless searchable, `limit` is 1. */
static inline locus forest_search(const forest *f, uint16_t root, uint32_t at, uint32_t limit)
{
    locus found = {root, 0};
    while (found.depth < limit && found.depth == f->vertices[found.vertex].depth) {
        uint16_t child = (uint16_t)edge_follow(&f->edges, found.vertex, f->text[at + found.depth]);
        if (child == NO_VERTEX)
            break;
        const vertex *v = &f->vertices[child];
        found = (locus){child, common_prefix(f->text + v->start, f->text + at, found.depth + 1,
                                             smaller(v->depth, limit))};
    }
    return found;
}

/* Add a leaf for the string at `at`, which leaves its trie at `fork`. */
static inline void forest_grow(forest *f, locus fork, uint32_t at)
{
    if (at + fork.depth == f->size)
        return;
    uint16_t node = fork.vertex;
    if (fork.depth < f->vertices[node].depth) {
        node = f->spare_count ? f->spare_nodes[--f->spare_count] : (uint16_t)(FIRST_NODE + f->nodes_made++);
        add_vertex(f, node, detach(f, fork.vertex), at, fork.depth);
        attach(f, node, fork.vertex);
    }
    add_vertex(f, (uint16_t)(FIRST_LEAF + f->leaves_made++ % MAX_LEAVES), node, at, f->size - at);
}

/* Drop the oldest leaves, with the nodes that then no longer branch, until all that are left start
 * within `window` bytes of `at` and there is room for the next phrase. */
static inline void forest_prune(forest *f, uint32_t at, uint32_t window)
{
    for (; f->leaves_pruned < f->leaves_made; f->leaves_pruned++) {
        uint16_t leaf = (uint16_t)(FIRST_LEAF + f->leaves_pruned % MAX_LEAVES);
        bool room = f->leaves_made - f->leaves_pruned + MAX_GROWTH <= MAX_LEAVES &&
                    f->nodes_made - f->spare_count + MAX_GROWTH <= MAX_NODES;
        if (room && at - f->vertices[leaf].start <= window)
            return;
        recency_remove(f->items, recency_list_of(f, leaf), leaf);
        uint16_t node = detach(f, leaf);
        if (node >= FIRST_NODE && f->vertices[node].children == 1) {
            uint16_t heir = f->vertices[node].child_xor;
            detach(f, heir);
            attach(f, detach(f, node), heir);
            recency_remove(f->items, recency_list_of(f, node), node);
            f->spare_nodes[f->spare_count++] = node;
        }
    }
}

#endif
