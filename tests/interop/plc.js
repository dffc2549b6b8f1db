// A PLC on node-opcua, which offers only encryption with a login. check.py describes its plant and what it prints and obeys.

const readline = require("node:readline");
const ua = require("node-opcua");

const SCAN = 0.01, LAG = 0.6, WATCHDOG = 3.0; // seconds
const GAIN = [[2.0, 0.5], [0.4, 1.5]];
const RESET = 0.2; // of its own integral control, per second

const x = [12.5, 9.5], u = [5, 5];
const held = { Valve: 0, Burner: 0, LevelWanted: 12.5, HeatWanted: 9.5, Heartbeat: 0, Enable: true, Active: false };
const faults = { broken: 0, refusing: 0 };
const INPUTS = ["Valve", "Burner"];
const WRITABLE = { Valve: "Float", Burner: "Int16", Heartbeat: "UInt16", Active: "Boolean" };

const now = () => performance.now() / 1000;
const noise = () => 0.06 * (Math.random() - 0.5);
const command = (j) => (j ? held.Burner / 100 : held.Valve); // the burner is in hundredths
let scanned = now(), beaten = -Infinity, heartbeat = 0, shown = "";

function scan() {
  for (; scanned + SCAN < now(); scanned += SCAN) {
    if (held.Heartbeat !== heartbeat) beaten = scanned;
    heartbeat = held.Heartbeat;
    const asked = held.Enable && held.Active;
    const remote = asked && scanned - beaten < WATCHDOG;
    const state = remote ? "remote" : asked ? "shed" : "local";
    if (state !== shown) console.log(`state ${(shown = state)}`);
    [held.LevelWanted, held.HeatWanted].forEach((wanted, j) => {
      u[j] = remote ? command(j) : Math.min(Math.max(u[j] + RESET * SCAN * (wanted - x[j]), 0), 10);
    });
    GAIN.forEach((row, i) => (x[i] += ((row[0] * u[0] + row[1] * u[1] - x[i]) * SCAN) / LAG));
  }
}

function obey(line) {
  const [word, ...values] = line.split(" ");
  if (word === "setpoints") [held.LevelWanted, held.HeatWanted] = values.map(Number);
  if (word === "enable") held.Enable = values[0] === "1";
  if (word in faults) faults[word] = Number(values[0]);
  console.log(`outputs ${x.join(" ")}`);
}

function write(name, value) {
  const j = INPUTS.indexOf(name);
  if (j >= 0 && faults.refusing) return ua.StatusCodes.BadOutOfRange;
  held[name] = value;
  console.log(j >= 0 ? `input ${j} ${command(j)}` : "handshake");
  return ua.StatusCodes.Good;
}

function addTags(space) {
  const namespace = space.getOwnNamespace();
  const kiln = namespace.addFolder(space.rootFolder.objects, { browseName: "Kiln" });
  function add(name, dataType, read, quality = () => ua.StatusCodes.Good) {
    const value = {
      timestamped_get: () =>
        new ua.DataValue({ value: { dataType, value: read() }, statusCode: quality(), sourceTimestamp: new Date() }),
    };
    if (name in WRITABLE) value.timestamped_set = (given, done) => done(null, write(name, given.value.value));
    const access = name in WRITABLE ? "CurrentRead | CurrentWrite" : "CurrentRead";
    const levels = { accessLevel: access, userAccessLevel: access, minimumSamplingInterval: 10 };
    namespace.addVariable({ organizedBy: kiln, browseName: name, nodeId: `s=Kiln.${name}`, dataType, value, ...levels });
  }
  const types = { ...WRITABLE, LevelWanted: "Double", HeatWanted: "Double", Enable: "Boolean" };
  for (const [name, type] of Object.entries(types)) add(name, type, () => held[name]);
  add("Level", "Float", () => x[0] + noise());
  add("Heat", "Double", () => x[1] + noise(), () => ua.StatusCodes[faults.broken ? "BadSensorFailure" : "Good"]);
  add("ValveAt", "Float", () => u[0]);
  add("BurnerAt", "Int16", () => Math.round(100 * u[1]));
}

async function main() {
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(process.argv[2]),
    resourcePath: "/kiln",
    securityModes: [ua.MessageSecurityMode.Sign, ua.MessageSecurityMode.SignAndEncrypt],
    securityPolicies: ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"].map((name) => ua.SecurityPolicy[name]),
    allowAnonymous: false,
    userManager: { isValidUser: (user, password) => user === "operator" && password === process.env.PLC_PASSWORD },
    serverCertificateManager: new ua.OPCUACertificateManager({ rootFolder: "pki", automaticallyAcceptUnknownCertificate: false }),
    userCertificateManager: new ua.OPCUACertificateManager({ rootFolder: "user-pki" }),
  });
  await server.initialize();
  addTags(server.engine.addressSpace);
  await server.start();
  setInterval(scan, 1000 * SCAN);
  readline.createInterface({ input: process.stdin }).on("line", obey).on("close", () => process.exit(0));
  console.log("ready");
}

main();
