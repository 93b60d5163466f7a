/* The native end of the request loop: it waits for requests, reads them and writes replies, all without the GIL.
 * It answers by itself the opening and closing of a file for reading, which is all that a program asks
 * while the kernel's cache serves it. _channel.pyi has the contract. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <structmember.h>

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#include "nodes.h"
#include "wire.h"

enum {
    STAY_AWAKE_NS = 100000,
    CROWDED_AFTER_NS = 1000000,
    CROWDED_AT_LEAST_NS = 4000000,
    CROWDED_AT_MOST_NS = 256000000,
    OPENS_LOGGED = 4096,
    OPENS_KEPT_MS = 20,
    SLACK = 4096,           /* the kernel wants room for this much beside the largest write */
    COPIED_UP_TO = 64 << 10 /* a larger write keeps the buffer that it was read into */
};

typedef enum { GOT_REQUEST, GOT_OPENS, GOT_NOTHING, GOT_END, GOT_ERROR } Outcome;

typedef struct {
    PyObject_HEAD
    int device, bell;
    atomic_bool stopping;
    int reader_flags;

    struct {
        InHeader header;
        union {
            OpenIn open;
            ReleaseIn release;
            WriteIn write;
        };
    } front;        /* a request's start, so that a write's data begins the next buffer */
    PyObject *rest; /* bytes that nobody else has seen yet */
    Py_ssize_t rest_size;

    bool is_brisk;
    int64_t crowded_until, crowded_for;

    pthread_mutex_t nodes_lock;
    Nodes nodes;
    struct {
        uint64_t id, is_read;
    } opens[OPENS_LOGGED];
    size_t open_count;
} Channel;

static PyTypeObject *RequestType;

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

/* Returns 0 or an errno. */
static int send_message(const Channel *self, uint64_t unique, int code, void *payload, size_t size) {
    OutHeader header = {(uint32_t)(sizeof header + size), code, unique};
    struct iovec parts[] = {{&header, sizeof header}, {payload, size}};
    return writev(self->device, parts, 2) < 0 ? errno : 0;
}

/* ENOENT: the kernel no longer waits for the reply. ENODEV: the mount is gone.
 * EINVAL: the reply was too long, as a forged symlink can be, and the kernel has failed that one request. */
static bool is_harmless(int error) { return !error || error == ENOENT || error == ENODEV || error == EINVAL; }

static Outcome try_read(Channel *self) {
    struct iovec parts[] = {
        {&self->front, sizeof self->front},
        {PyBytes_AS_STRING(self->rest), (size_t)self->rest_size},
    };
    if (atomic_load(&self->stopping)) return GOT_END;
    if (readv(self->device, parts, 2) >= (ssize_t)sizeof(InHeader)) return GOT_REQUEST;
    if (errno == EAGAIN || errno == EINTR || errno == ENOENT) return GOT_NOTHING;
    return errno == ENODEV || errno == ECONNABORTED ? GOT_END : GOT_ERROR;
}

/* Waking a sleeping core takes longer than serving a request, so while requests follow each other closely
 * we stay awake for the next, giving way to whoever else wants this core. If that takes long the machine
 * is busy, and sleeping gets us the core back sooner: we then do so for a while, longer each time. */
static Outcome await_request(Channel *self) {
    Outcome got = try_read(self);
    if (got != GOT_NOTHING) return got;
    int64_t started = now_ns(), now = started;
    while (got == GOT_NOTHING && self->is_brisk && self->crowded_until < now && now < started + STAY_AWAKE_NS) {
        sched_yield();
        got = try_read(self);
        now = now_ns();
    }
    if (now > started + CROWDED_AFTER_NS) {
        bool is_again = started < self->crowded_until + self->crowded_for;
        self->crowded_for = is_again ? Py_MIN(2 * self->crowded_for, CROWDED_AT_MOST_NS) : CROWDED_AT_LEAST_NS;
        self->crowded_until = now + self->crowded_for;
    }
    if (got != GOT_NOTHING) return got;
    while (got == GOT_NOTHING) {
        struct pollfd watched[] = {{self->device, POLLIN, 0}, {self->bell, POLLIN, 0}};
        got = poll(watched, 2, self->open_count ? OPENS_KEPT_MS : -1) ? try_read(self) : GOT_OPENS;
    }
    self->is_brisk = now_ns() < started + 2 * STAY_AWAKE_NS;
    return got;
}

/* Keeps the node's flags up to date, and says whether the request is a reader's open that needs nothing more. */
static bool note_request(Channel *self, Node *node) {
    switch (self->front.header.opcode) {
    case OP_OPEN:
        if ((self->front.open.flags & O_ACCMODE) != O_RDONLY || self->reader_flags < 0) return false;
        if (node->watched) return false;
        bool is_read = node->cached && !(self->front.open.flags & O_NOATIME);
        if (node->cached && node->changed) {
            node->changed = !is_read;
            return false; /* its access time is due, and no READ may come to set it */
        }
        self->opens[self->open_count].id = node->id;
        self->opens[self->open_count++].is_read = is_read;
        return true;
    case OP_READ:
        node->changed &= node->cached;
        node->cached = true;
        return false;
    case OP_WRITE:
        node->cached = true;
        /* fall through */
    case OP_SETATTR:
    case OP_RELEASE:
    case OP_SETXATTR:
    case OP_REMOVEXATTR:
    case OP_FALLOCATE:
        node->changed = true;
        return false;
    default:
        return false;
    }
}

static bool answer_natively(Channel *self) {
    const InHeader *header = &self->front.header;
    if (header->opcode == OP_RELEASE && !self->front.release.fh && self->reader_flags >= 0) {
        send_message(self, header->unique, 0, NULL, 0);
        return true;
    }
    pthread_mutex_lock(&self->nodes_lock);
    Node *node = nodes_find(&self->nodes, header->nodeid);
    bool is_plain_open = node && note_request(self, node);
    pthread_mutex_unlock(&self->nodes_lock);
    if (is_plain_open) {
        OpenOut opened = {.open_flags = (uint32_t)self->reader_flags};
        send_message(self, header->unique, 0, &opened, sizeof opened);
    }
    return is_plain_open;
}

static Outcome next_for_python(Channel *self) {
    while (self->open_count < OPENS_LOGGED) {
        Outcome got = await_request(self);
        if (got == GOT_END && self->open_count) break;
        if (got != GOT_REQUEST || !answer_natively(self)) return got;
    }
    return GOT_OPENS;
}

/* Takes over `body` and `data`, either of which may be NULL after an error. */
static PyObject *new_request(const InHeader *header, PyObject *body, PyObject *data) {
    PyObject *fields[] = {
        PyLong_FromUnsignedLong(header->opcode),
        PyLong_FromUnsignedLongLong(header->unique),
        PyLong_FromUnsignedLongLong(header->nodeid),
        PyLong_FromUnsignedLong(header->uid),
        PyLong_FromUnsignedLong(header->gid),
        PyLong_FromUnsignedLong(header->pid),
        body,
        data,
    };
    PyObject *request = PyStructSequence_New(RequestType);
    bool is_whole = request;
    for (size_t at = 0; at < Py_ARRAY_LENGTH(fields); at++) {
        is_whole &= fields[at] != NULL;
        if (request) PyStructSequence_SetItem(request, (Py_ssize_t)at, fields[at]);
        else Py_XDECREF(fields[at]);
    }
    if (!is_whole) Py_CLEAR(request);
    return request;
}

static PyObject *take_data(Channel *self, Py_ssize_t size) {
    if (size <= COPIED_UP_TO) return PyBytes_FromStringAndSize(PyBytes_AS_STRING(self->rest), size);
    PyObject *data = self->rest;
    self->rest = NULL;
    _PyBytes_Resize(&data, size);
    return data;
}

static PyObject *take_request(Channel *self) {
    const InHeader *header = &self->front.header;
    Py_ssize_t size = header->len - sizeof *header, in_front = Py_MIN(size, (Py_ssize_t)sizeof(WriteIn));
    bool is_write = header->opcode == OP_WRITE;
    PyObject *body = PyBytes_FromStringAndSize(NULL, is_write ? in_front : size);
    if (!body) return NULL;
    memcpy(PyBytes_AS_STRING(body), &self->front.write, (size_t)in_front);
    if (!is_write)
        memcpy(PyBytes_AS_STRING(body) + in_front, PyBytes_AS_STRING(self->rest), (size_t)(size - in_front));
    return new_request(header, body, take_data(self, is_write ? size - in_front : 0));
}

static PyObject *take_opens(Channel *self) {
    Py_ssize_t size = (Py_ssize_t)(self->open_count * sizeof *self->opens);
    self->open_count = 0;
    return new_request(&(InHeader){0}, PyBytes_FromStringAndSize((char *)self->opens, size), take_data(self, 0));
}

static PyObject *fail_with(int error) {
    errno = error;
    return PyErr_SetFromErrno(PyExc_OSError);
}

static PyObject *channel_exchange(Channel *self, PyObject *arguments) {
    unsigned long long unique;
    int code, error = 0;
    Py_buffer payload;
    Outcome got = GOT_ERROR;
    if (!self->rest && !(self->rest = PyBytes_FromStringAndSize(NULL, self->rest_size))) return NULL;
    if (!PyArg_ParseTuple(arguments, "Kiy*", &unique, &code, &payload)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    if (unique) error = send_message(self, unique, -code, payload.buf, (size_t)payload.len);
    if (is_harmless(error) && (got = next_for_python(self)) == GOT_ERROR) error = errno;
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&payload);
    if (got == GOT_ERROR) return fail_with(error);
    if (got == GOT_END) Py_RETURN_NONE;
    return got == GOT_OPENS ? take_opens(self) : take_request(self);
}

static PyObject *channel_reply(Channel *self, PyObject *arguments) {
    unsigned long long unique;
    int code, error;
    Py_buffer payload;
    if (!PyArg_ParseTuple(arguments, "Kiy*", &unique, &code, &payload)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    error = send_message(self, unique, -code, payload.buf, (size_t)payload.len);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&payload);
    if (!is_harmless(error)) return fail_with(error);
    Py_RETURN_NONE;
}

static PyObject *channel_stop(Channel *self, PyObject *Py_UNUSED(nothing)) {
    atomic_store(&self->stopping, true);
    eventfd_write(self->bell, 1);
    Py_RETURN_NONE;
}

static PyObject *channel_resume(Channel *self, PyObject *Py_UNUSED(nothing)) {
    eventfd_t rings;
    eventfd_read(self->bell, &rings);
    atomic_store(&self->stopping, false);
    Py_RETURN_NONE;
}

static PyObject *channel_remember(Channel *self, PyObject *number) {
    uint64_t id = PyLong_AsUnsignedLongLong(number);
    if (PyErr_Occurred()) return NULL;
    if (!id) return PyErr_Format(PyExc_ValueError, "there is no node 0");
    pthread_mutex_lock(&self->nodes_lock);
    Node *node = nodes_add(&self->nodes, id);
    if (node) node->lookups++;
    pthread_mutex_unlock(&self->nodes_lock);
    if (!node) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyObject *channel_forget(Channel *self, PyObject *arguments) {
    unsigned long long id, count;
    if (!PyArg_ParseTuple(arguments, "KK", &id, &count)) return NULL;
    pthread_mutex_lock(&self->nodes_lock);
    Node *node = nodes_find(&self->nodes, id);
    bool stays = node && node->lookups > count;
    if (stays) node->lookups -= count;
    else if (node) nodes_remove(&self->nodes, node);
    pthread_mutex_unlock(&self->nodes_lock);
    return PyBool_FromLong(!stays);
}

static PyObject *channel_watch(Channel *self, PyObject *number) {
    uint64_t id = PyLong_AsUnsignedLongLong(number);
    if (PyErr_Occurred()) return NULL;
    pthread_mutex_lock(&self->nodes_lock);
    Node *node = nodes_find(&self->nodes, id);
    if (node) node->watched = true;
    pthread_mutex_unlock(&self->nodes_lock);
    Py_RETURN_NONE;
}

static PyObject *test_node(Channel *self, PyObject *number, bool needs_pages) {
    uint64_t id = PyLong_AsUnsignedLongLong(number);
    if (PyErr_Occurred()) return NULL;
    pthread_mutex_lock(&self->nodes_lock);
    Node *node = nodes_find(&self->nodes, id);
    bool passes = node && (node->cached || !needs_pages);
    pthread_mutex_unlock(&self->nodes_lock);
    return PyBool_FromLong(passes);
}

static PyObject *channel_is_held(Channel *self, PyObject *number) { return test_node(self, number, false); }

static PyObject *channel_is_cached(Channel *self, PyObject *number) { return test_node(self, number, true); }

static void channel_free(Channel *self) {
    PyTypeObject *type = Py_TYPE(self);
    if (self->bell >= 0) close(self->bell);
    free(self->nodes.slots);
    Py_XDECREF(self->rest);
    type->tp_free(self);
    Py_DECREF(type);
}

static PyObject *channel_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(keywords)) {
    int device, largest_write;
    if (!PyArg_ParseTuple(arguments, "ii", &device, &largest_write)) return NULL;
    Channel *self = (Channel *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->device = device;
    self->reader_flags = -1;
    self->rest_size = (Py_ssize_t)largest_write + SLACK;
    pthread_mutex_init(&self->nodes_lock, NULL);
    self->bell = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    if (self->bell < 0 || !nodes_resize(&self->nodes, NODES_FEWEST_SLOTS)) {
        fail_with(errno);
        Py_CLEAR(self);
    }
    return (PyObject *)self;
}

static PyMethodDef channel_methods[] = {
    {"exchange", (PyCFunction)channel_exchange, METH_VARARGS, NULL},
    {"reply", (PyCFunction)channel_reply, METH_VARARGS, NULL},
    {"stop", (PyCFunction)channel_stop, METH_NOARGS, NULL},
    {"resume", (PyCFunction)channel_resume, METH_NOARGS, NULL},
    {"remember", (PyCFunction)channel_remember, METH_O, NULL},
    {"forget", (PyCFunction)channel_forget, METH_VARARGS, NULL},
    {"watch", (PyCFunction)channel_watch, METH_O, NULL},
    {"is_held", (PyCFunction)channel_is_held, METH_O, NULL},
    {"is_cached", (PyCFunction)channel_is_cached, METH_O, NULL},
    {0},
};

static PyMemberDef channel_members[] = {
    {"reader_flags", T_INT, offsetof(Channel, reader_flags), 0, NULL},
    {0},
};

static PyType_Slot channel_slots[] = {
    {Py_tp_new, channel_new},
    {Py_tp_dealloc, channel_free},
    {Py_tp_methods, channel_methods},
    {Py_tp_members, channel_members},
    {0},
};

static PyType_Spec channel_spec = {
    "cfs.fuse.kernel._channel.Channel", sizeof(Channel), 0, Py_TPFLAGS_DEFAULT, channel_slots,
};

static PyStructSequence_Field request_fields[] = {
    {"opcode", NULL}, {"unique", NULL}, {"node", NULL}, {"uid", NULL}, {"gid", NULL},
    {"pid", NULL},    {"body", NULL},   {"data", NULL}, {0},
};

static PyStructSequence_Desc request_spec = {
    "cfs.fuse.kernel._channel.Request", NULL, request_fields, sizeof request_fields / sizeof *request_fields - 1,
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_channel", .m_size = -1};

PyMODINIT_FUNC PyInit__channel(void) {
    PyObject *module = PyModule_Create(&definition), *channel = PyType_FromSpec(&channel_spec);
    RequestType = PyStructSequence_NewType(&request_spec);
    if (!module || !channel || !RequestType || PyModule_AddType(module, (PyTypeObject *)channel) < 0 ||
        PyModule_AddType(module, RequestType) < 0)
        Py_CLEAR(module);
    Py_XDECREF(channel);
    return module;
}
