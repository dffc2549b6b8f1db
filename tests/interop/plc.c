/* A PLC on libmodbus. check.py describes its plant and what it prints and obeys. */

#include <math.h>
#include <modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/select.h>
#include <time.h>
#include <unistd.h>

/* Floats have their low word first. The burner and the heat are integers, in hundredths. */
enum { LEVEL = 100, HEAT = 102, VALVE_AT = 110, BURNER_AT = 112 };                      /* input registers */
enum { VALVE = 10, BURNER = 12, LEVEL_WANTED = 20, HEAT_WANTED = 22, HEARTBEAT = 30 }; /* holding registers */
enum { ENABLE = 0, ACTIVE = 1 };                                                        /* coils */
enum { BROKEN = 0x8000, UNIT = 7, ADDRESSES = 200 };

static const double SCAN = 0.01, LAG = 0.6, WATCHDOG = 3.0; /* seconds */
static const double GAIN[2][2] = {{2.0, 0.5}, {0.4, 1.5}};
static const double RESET = 0.2; /* of its own integral control, per second */

static modbus_mapping_t *map;
static double x[2] = {12.5, 9.5}, u[2] = {5, 5};
static int broken, refusing;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void put_float(uint16_t *words, float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    words[0] = bits & 0xffff;
    words[1] = bits >> 16;
}

static float get_float(const uint16_t *words) {
    uint32_t bits = (uint32_t)words[1] << 16 | words[0];
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static double command(int j) { return j ? (int16_t)map->tab_registers[BURNER] / 100.0 : get_float(map->tab_registers + VALVE); }

static double noise(void) { return 0.06 * (drand48() - 0.5); }

static void scan(double time) {
    static double beaten = -INFINITY;
    static uint16_t heartbeat;
    static const char *shown;
    uint16_t *holding = map->tab_registers, *input = map->tab_input_registers;
    if (holding[HEARTBEAT] != heartbeat) beaten = time;
    heartbeat = holding[HEARTBEAT];
    int asked = map->tab_bits[ENABLE] && map->tab_bits[ACTIVE];
    int remote = asked && time - beaten < WATCHDOG;
    const char *state = remote ? "remote" : asked ? "shed" : "local";
    if (state != shown) printf("state %s\n", shown = state);

    for (int j = 0; j < 2; j++) {
        double error = get_float(holding + LEVEL_WANTED + 2 * j) - x[j];
        u[j] = remote ? command(j) : fmin(fmax(u[j] + RESET * SCAN * error, 0), 10);
    }
    for (int i = 0; i < 2; i++) x[i] += (GAIN[i][0] * u[0] + GAIN[i][1] * u[1] - x[i]) * SCAN / LAG;
    put_float(input + LEVEL, x[0] + noise());
    input[HEAT] = broken ? BROKEN : lround(100 * (x[1] + noise()));
    put_float(input + VALVE_AT, u[0]);
    input[BURNER_AT] = lround(100 * u[1]);
}

static void obey(const char *line) {
    float level, heat;
    if (sscanf(line, "setpoints %f %f", &level, &heat) == 2) {
        put_float(map->tab_registers + LEVEL_WANTED, level);
        put_float(map->tab_registers + HEAT_WANTED, heat);
    }
    sscanf(line, "enable %hhu", map->tab_bits + ENABLE);
    sscanf(line, "broken %d", &broken);
    sscanf(line, "refusing %d", &refusing);
    printf("outputs %.9g %.9g\n", x[0], x[1]);
}

/* Returns 0 once the client has gone. */
static int answer(modbus_t *context) {
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    int size = modbus_receive(context, request);
    if (size <= 0) return size == 0;
    int function = request[7], address = MODBUS_GET_INT16_FROM_INT8(request, 8);
    int writes = function == MODBUS_FC_WRITE_MULTIPLE_REGISTERS || function == MODBUS_FC_WRITE_SINGLE_REGISTER;
    int input = writes && (address == VALVE || address == BURNER);
    if (request[6] != UNIT) return modbus_reply_exception(context, request, MODBUS_EXCEPTION_GATEWAY_TARGET) > 0;
    if (input && refusing) return modbus_reply_exception(context, request, MODBUS_EXCEPTION_ILLEGAL_DATA_VALUE) > 0;
    int sent = modbus_reply(context, request, size, map);
    int j = address == BURNER;
    if (input) printf("input %d %.9g\n", j, command(j));
    else if (writes || function == MODBUS_FC_WRITE_SINGLE_COIL) puts("handshake");
    return sent > 0;
}

int main(int count, char **arguments) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    setvbuf(stdin, NULL, _IONBF, 0); /* or select would miss a line that is already buffered */
    modbus_t *context = modbus_new_tcp("127.0.0.1", count > 1 ? atoi(arguments[1]) : 1502);
    map = modbus_mapping_new(ADDRESSES, 0, ADDRESSES, ADDRESSES);
    int listener = modbus_tcp_listen(context, 1), client = -1;
    if (listener < 0) return perror("listen"), 1;
    obey("setpoints 12.5 9.5");
    obey("enable 1");
    double scanned = now();
    scan(scanned);
    puts("ready");
    for (;;) {
        fd_set waiting;
        FD_ZERO(&waiting);
        FD_SET(STDIN_FILENO, &waiting);
        FD_SET(client < 0 ? listener : client, &waiting);
        select(FD_SETSIZE, &waiting, NULL, NULL, &(struct timeval){0, 1e6 * SCAN});
        for (; scanned + SCAN < now(); scanned += SCAN) scan(scanned);
        if (FD_ISSET(STDIN_FILENO, &waiting)) {
            char line[80];
            if (!fgets(line, sizeof line, stdin)) return 0;
            obey(line);
        }
        if (client < 0) {
            if (FD_ISSET(listener, &waiting)) client = modbus_tcp_accept(context, &listener);
        } else if (FD_ISSET(client, &waiting) && !answer(context)) {
            close(client);
            client = -1;
        }
    }
}
