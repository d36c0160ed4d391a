// Usage: ioctls NODE
// Sends the driver's ioctls that none of Debian's tools sends, and prints what each returns. They only read.
#include <errno.h>
#include <fcntl.h>
#include <linux/nvme_ioctl.h>
#include <linux/pr.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/uio.h>

// This machine's headers may be older than the guest's kernel.
#ifndef IOC_PR_READ_KEYS
struct pr_read_keys { __u32 generation, num_keys; __u64 keys_ptr; };
struct pr_read_reservation { __u64 key; __u32 generation, type; };
#define IOC_PR_READ_KEYS _IOWR('p', 206, struct pr_read_keys)
#define IOC_PR_READ_RESERVATION _IOR('p', 207, struct pr_read_reservation)
#endif

enum { READ = 0x02, IDENTIFY = 0x06, CNS_CONTROLLER = 1, PRACT = 1 << 13 };

static _Alignas(4096) char data[8192], metadata[4096];
static int node;

static void send(const char *name, unsigned long request, void *argument) {
    int status = ioctl(node, request, argument);
    if (status < 0) printf("%s: %s\n", name, strerror(errno));
    else printf("%s: %#x\n", name, status);
}

int main(int count, char **arguments) {
    if (count != 2 || (node = open(arguments[1], O_RDONLY)) < 0) {
        fputs("usage: ioctls NODE\n", stderr);
        return 2;
    }
    __u32 nsid = ioctl(node, NVME_IOCTL_ID);
    __u64 buffer = (uintptr_t)data;
    struct iovec halves[] = {{data, 2048}, {data + 4096, 2048}};

    send("identify", NVME_IOCTL_ADMIN64_CMD, &(struct nvme_passthru_cmd64){
        .opcode = IDENTIFY, .addr = buffer, .data_len = 4096, .cdw10 = CNS_CONTROLLER, .timeout_ms = 10000});
    send("read", NVME_IOCTL_SUBMIT_IO, &(struct nvme_user_io){
        .opcode = READ, .addr = buffer, .metadata = (uintptr_t)metadata});
    send("read without metadata", NVME_IOCTL_SUBMIT_IO, &(struct nvme_user_io){
        .opcode = READ, .addr = buffer, .control = PRACT});
    send("read into two buffers", NVME_IOCTL_IO64_CMD_VEC, &(struct nvme_passthru_cmd64){
        .opcode = READ, .nsid = nsid, .addr = (uintptr_t)halves, .vec_cnt = 2, .cdw12 = PRACT << 16});
    send("keys", IOC_PR_READ_KEYS, &(struct pr_read_keys){.num_keys = 8, .keys_ptr = buffer});
    send("reservation", IOC_PR_READ_RESERVATION, &(struct pr_read_reservation){0});
    return 0;
}
