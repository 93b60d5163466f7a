/* The inodes that the kernel holds, in a hash table of 16 bytes an entry: there may be millions.
 * Linear probing; node 0 does not exist, and marks a free slot. The caller does the locking. */
#ifndef CFS_NODES_H
#define CFS_NODES_H

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

typedef struct {
    uint64_t id;
    uint64_t lookups : 61; /* replies that named it, less those that the kernel has given back */
    uint64_t cached : 1;   /* the kernel may hold some of its pages */
    uint64_t changed : 1;  /* since it was last opened for reading */
    uint64_t watched : 1;  /* Python wants to see each open */
} Node;

typedef struct {
    Node *slots;
    size_t mask, count;
} Nodes;

enum { NODES_FEWEST_SLOTS = 1024 };

static inline size_t nodes_home(const Nodes *nodes, uint64_t id) {
    return (size_t)((id * 0x9E3779B97F4A7C15u) >> 32) & nodes->mask;
}

/* Returns the node's slot, or the free one where it belongs. */
static inline Node *nodes_slot(const Nodes *nodes, uint64_t id) {
    size_t at = nodes_home(nodes, id);
    while (nodes->slots[at].id && nodes->slots[at].id != id) at = (at + 1) & nodes->mask;
    return &nodes->slots[at];
}

static inline Node *nodes_find(const Nodes *nodes, uint64_t id) {
    Node *node = nodes_slot(nodes, id);
    return node->id ? node : NULL;
}

/* `size` is a power of two. Returns false, with nothing changed, if memory runs out. */
static inline bool nodes_resize(Nodes *nodes, size_t size) {
    Nodes resized = {calloc(size, sizeof(Node)), size - 1, nodes->count};
    if (!resized.slots) return false;
    for (size_t at = 0; nodes->slots && at <= nodes->mask; at++)
        if (nodes->slots[at].id) *nodes_slot(&resized, nodes->slots[at].id) = nodes->slots[at];
    free(nodes->slots);
    *nodes = resized;
    return true;
}

/* Returns the node, new if need be, or NULL if memory runs out. */
static inline Node *nodes_add(Nodes *nodes, uint64_t id) {
    size_t size = nodes->mask + 1;
    if (nodes->count >= size / 4 * 3 && !nodes_resize(nodes, 2 * size)) return NULL;
    Node *node = nodes_slot(nodes, id);
    if (!node->id) {
        *node = (Node){.id = id};
        nodes->count++;
    }
    return node;
}

static inline void nodes_remove(Nodes *nodes, Node *node) {
    size_t gap = (size_t)(node - nodes->slots), mask = nodes->mask;
    /* Move up each follower whose search would otherwise end at the gap. */
    for (size_t at = (gap + 1) & mask; nodes->slots[at].id; at = (at + 1) & mask)
        if (((at - nodes_home(nodes, nodes->slots[at].id)) & mask) >= ((at - gap) & mask)) {
            nodes->slots[gap] = nodes->slots[at];
            gap = at;
        }
    nodes->slots[gap].id = 0;
    if (--nodes->count < mask / 16 && mask >= NODES_FEWEST_SLOTS) nodes_resize(nodes, (mask + 1) / 2);
}

#endif
