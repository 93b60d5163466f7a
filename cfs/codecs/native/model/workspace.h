/* Each thread's memory for a model, and the cheap way back to a primed one.
 *
 * A primed model is an image: bytes that hold offsets and no pointers. A thread copies an image once.
 * After that the model marks what it writes, and the next block copies back only those lines. */
#ifndef CFS_MODEL_WORKSPACE_H
#define CFS_MODEL_WORKSPACE_H

#include "kernel.h"

#define WORKSPACE_BYTES ((size_t)24 << 20) /* address space: only the pages in use take memory */
#define WORKSPACE_LINE 64                  /* a cache line, the unit of marking */

typedef struct {
    uint8_t *bytes; /* aligned to a line */
    size_t size;
    uint64_t serial; /* never reused, unlike an address */
} model_image;

typedef struct {
    uint8_t *bytes; /* WORKSPACE_BYTES, aligned to a line */
    uint8_t *marks; /* 1 for each line that may differ from the image */
} workspace;

/* Give this thread's workspace, beginning with `image`; with NULL its bytes and marks are the
 * caller's to set up. It is freed when the thread ends. Returns 0 or CFS_NO_MEMORY. */
int cfs_workspace_open(workspace *space, const model_image *image);

/* Make an image of bytes[0, size), a whole number of lines. Returns 0 or CFS_NO_MEMORY. */
int cfs_image_save(model_image *image, const void *bytes, size_t size);
void cfs_image_free(model_image *image);

/* Record a write to the line that holds `address`. */
static inline void workspace_mark(workspace space, const void *address)
{
    space.marks[(size_t)((const uint8_t *)address - space.bytes) / WORKSPACE_LINE] = 1;
}

/* Record a write to address[0, size), size >= 1. */
static inline void workspace_mark_range(workspace space, const void *address, size_t size)
{
    size_t start = (size_t)((const uint8_t *)address - space.bytes);
    for (size_t line = start / WORKSPACE_LINE; line <= (start + size - 1) / WORKSPACE_LINE; line++)
        space.marks[line] = 1;
}

#endif
