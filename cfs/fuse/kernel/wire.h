/* The few parts of the FUSE protocol that the native code reads or writes. protocol.py has the rest. */
#ifndef CFS_WIRE_H
#define CFS_WIRE_H

#include <stdint.h>

enum {
    OP_SETATTR = 4,
    OP_OPEN = 14,
    OP_READ = 15,
    OP_WRITE = 16,
    OP_RELEASE = 18,
    OP_SETXATTR = 21,
    OP_REMOVEXATTR = 24,
    OP_FALLOCATE = 43,
};

typedef struct {
    uint32_t len, opcode;
    uint64_t unique, nodeid;
    uint32_t uid, gid, pid, padding;
} InHeader;

typedef struct {
    uint32_t len;
    int32_t error;
    uint64_t unique;
} OutHeader;

typedef struct {
    uint32_t flags, open_flags;
} OpenIn;

typedef struct {
    uint64_t fh;
    uint32_t open_flags, padding;
} OpenOut;

typedef struct {
    uint64_t fh;
    uint32_t flags, release_flags;
    uint64_t lock_owner;
} ReleaseIn;

typedef struct {
    uint64_t fh, offset;
    uint32_t size, write_flags;
    uint64_t lock_owner;
    uint32_t flags, padding;
} WriteIn;

typedef struct {
    uint32_t size, padding;
} WriteOut;

#endif
