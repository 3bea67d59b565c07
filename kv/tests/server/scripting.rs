//! Scripts: their replies, their atomicity, their limits, and stopping them.

use std::thread;

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::client::Client;
use crate::process::{Server, assert_has, eventually};

const KILLED: &str = "-ERR Script killed by user with SCRIPT KILL.";

/// Each gets past some way of interrupting a script.
pub(crate) const ENDLESS: &[&str] = &[
    "while true do end",
    "while true do pcall(function() while true do server.call('ping') end end) end",
    "local function spin() while true do end end while true do xpcall(spin, spin) end",
    "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
    "local function tree(n) for _ = 1, n > 0 and 2 or 0 do pcall(coroutine.wrap(tree), n - 1) end end tree(60)",
    "while true do pcall(string.find, ('a'):rep(100), ('a*'):rep(50) .. 'b') end",
    "return ('a'):rep(100):gsub(('a-'):rep(50) .. 'b', '')",
    "for _ in ('('):rep(1e7):gmatch('%b()') do end",
    "local s = ('x'):rep(1e6) while true do local _ = s:upper() end",
    "local t = {} for i = 1, 2000 do t[i] = -i end table.sort(t, function() while true do end end)",
    "while true do load(function() return '' end) string.rep('', 2^31 - 1) collectgarbage() end",
    "local t = {} for _ = 1, 99 do t = {t, t} end return t",
    "local t = {} for _ = 1, 99 do t = {t, t} end return cjson.encode(t)",
];

pub(crate) fn request(client: &mut Client, words: &[&str]) -> String {
    client.send(&Vec::from_iter(words.iter().map(|word| word.as_bytes())));
    client.reply()
}

fn eval(client: &mut Client, script: &str) -> String {
    request(client, &["EVAL", script, "1", "k", "a", "2"])
}

/// Sends a script, and returns once `other` is told that it is running.
fn start(script: &str, runner: &mut Client, other: &mut Client) {
    runner.send(&[b"EVAL", script.as_bytes(), b"0"]);
    eventually("the server is busy", || other.call("GET k").starts_with("-BUSY "));
}

fn transcript() -> impl Iterator<Item = (&'static str, &'static str)> {
    let lines = include_str!("scripts.txt").lines();
    let cases = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
    cases.map(|line| line.split_once(" -> ").unwrap())
}

fn play_transcript(server: &Server) {
    let mut client = server.client();
    let replies = transcript().map(|(script, wanted)| (script, wanted, eval(&mut client, script)));
    let wrong = Vec::from_iter(replies.filter(|(_, wanted, got)| got.trim_end() != *wanted));
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn replies_are_those_of_the_transcript() {
    play_transcript(&Server::start(""));
}

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_valkey_agrees_with_the_transcript() {
    let servers = [Server::start(""), Server::valkey()];
    play_transcript(&servers[1]);
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    for client in [&mut ours, &mut theirs] {
        client.call("FLUSHALL");
        client.call("HELLO 3");
    }
    for (script, _) in transcript() {
        assert_eq!(eval(&mut ours, script), eval(&mut theirs, script), "{script}");
    }
}

/// Scripts, each with the pieces, between spaces, that its two arguments are made of.
const FUZZED: &[(&str, &str, &str)] = &[
    (
        "local s, p = ARGV[1], ARGV[2] local all = {} \
         for a, b in s:gmatch(p) do all[#all + 1] = {a, b} end \
         return {all, {s:find(p)}, {s:match(p, -3)}, {s:gsub(p, '<%1>')}}",
        "a a b ab ( ) 1 - ] ^ _",
        "a a b . %a %D [ab] [^a] [a-] []] [%d-b] [ ] * + - ? ( ) () (a*) (.-) %1 %b() %f[%w] ^ $ %",
    ),
    (
        "local v = cjson.decode(ARGV[1] .. ARGV[2]) \
         return type(v) == 'table' and #v or {cjson.encode(v)}",
        r#"[ [ {"a": " 1 - 0 2.5 1e3 0x1F true null + inf"#,
        r#"] ] } , : " \n \u0041 \ud83d \q 1 . e e-7 00000000 false x"#,
    ),
    (
        "local n = tonumber(ARGV[1] .. ARGV[2]) or 0 local packed = cmsgpack.pack(n) \
         return {cjson.encode(n), {packed:byte(1, -1)}, cmsgpack.unpack(packed) == n}",
        "- 1 2 32 127 128 255 65 536 9999 .",
        "0 5 7 48 999 . e-9 e3",
    ),
    (
        "local packed = struct.pack(ARGV[1], 1, -2, 300, 4, 5, 6) \
         return {{packed:byte(1, -1)}, {struct.unpack(ARGV[2], packed)}}",
        "b B h H i i3 I2 l f d x c s < > ! !2",
        "b B h H i3 I2 x c c0 s < > !4",
    ),
];

#[test]
#[ignore = "needs Valkey: set RDMA_KV_VALKEY"]
fn host_libraries_give_valkeys_results_for_random_input() {
    let servers = [Server::start(""), Server::valkey()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    let mut rng = TestRng::from_seed(RngAlgorithm::ChaCha, &[1; 32]);
    let mut compose = |pieces: &str| {
        let pieces = Vec::from_iter(pieces.split(' '));
        let len = rng.next_u32() % 6;
        String::from_iter((0..len).map(|_| pieces[rng.next_u32() as usize % pieces.len()]))
    };
    for &(script, first, second) in FUZZED.iter().cycle().take(12_000) {
        let words = ["EVAL", script, "0", &compose(first), &compose(second)];
        assert_eq!(request(&mut ours, &words), request(&mut theirs, &words), "{words:?}");
    }
}

#[test]
fn scripts_are_atomic_on_two_cores() {
    const ROUNDS: usize = 200;
    // Some rounds pause for longer than a script runs at a stretch.
    const INCREMENT: &str = "local n = (server.call('get', 'a') or 0) + 1 server.call('set', 'a', n) \
                             for _ = 1, n % 50 == 0 and 1e6 or 0 do end \
                             return server.call('set', 'b', n)";
    let server = Server::start("");
    thread::scope(|scope| {
        for mut writer in [server.client(), server.client()] {
            scope.spawn(move || {
                (0..ROUNDS).for_each(|_| assert_eq!(eval(&mut writer, INCREMENT), "+OK"))
            });
        }
        for mut reader in [server.client(), server.client()] {
            scope.spawn(move || {
                for _ in 0..ROUNDS {
                    let both = reader.call("MGET a b");
                    let values = Vec::from_iter(both.split(' ').skip(1));
                    assert_eq!(values[..values.len() / 2], values[values.len() / 2..]);
                }
            });
        }
    });
    assert_eq!(server.client().call("GET b"), format!("$3 {}", 2 * ROUNDS));
}

#[test]
fn endless_scripts_can_be_killed_on_one_core_and_on_two() {
    for cores in [1, 2] {
        let server = Server::start(&format!("--io-threads {cores} --busy-reply-threshold 20"));
        let (mut runner, mut other) = (server.client(), server.client());
        for script in ENDLESS {
            start(script, &mut runner, &mut other);
            assert_eq!(other.call("SCRIPT KILL"), "+OK", "{script}");
            assert_eq!(runner.reply(), KILLED, "{script}");
            assert_eq!(eval(&mut runner, "return 1"), ":1");
        }
        assert_has(&other.call("SCRIPT KILL"), "-NOTBUSY ");
    }
}

#[test]
fn a_script_that_has_written_ends_only_with_the_server() {
    let mut server = Server::start("--busy-reply-threshold 20");
    let (mut runner, mut other) = (server.client(), server.client());
    start("server.call('set', 'k', 1) while true do end", &mut runner, &mut other);
    assert_has(&other.call("SCRIPT KILL"), "-UNKILLABLE ");
    assert_has(&other.call("GET k"), "-BUSY ");
    other.write("SHUTDOWN NOSAVE\r\n");
    assert!(server.wait().success());
}

#[test]
fn a_script_runs_within_a_transaction_and_wakes_the_blocked() {
    let server = Server::start("");
    let (mut client, mut blocked) = (server.client(), server.client());
    blocked.write("BLPOP k 0\r\n");
    eventually("it blocks", || client.info("blocked_clients") == "1");
    client.call("MULTI");
    client.call("SCRIPT LOAD 'return 1'");
    eval(
        &mut client,
        "server.call('rpush', KEYS[1], 'x', 'y') return server.call('lpop', KEYS[1])",
    );
    assert!(client.call("EXEC").ends_with(" $1 x"));
    assert_eq!(blocked.reply(), "*2 $1 k $1 y");
}

#[test]
fn a_script_leaves_nothing_for_the_next() {
    let server = Server::start("--io-threads 1");
    let mut client = server.client();
    let meddle = "server.setresp(3) cjson.encode_number_precision(1) collectgarbage('setpause', 9) \
                  KEYS.left = true math.randomseed(1) return math.random(1e9)";
    let seeded = eval(&mut client, meddle);
    let look = "return {server.call('get', 'k') == false, cjson.encode(1.25), \
                collectgarbage('setpause', 200), KEYS.left == nil}";
    assert_eq!(eval(&mut client, look), "*4 :1 $4 1.25 :200 :1");
    assert_ne!(eval(&mut client, "math.randomseed(2) return math.random(1e9)"), seeded);
    assert_eq!(eval(&mut client, meddle), seeded);
}

#[test]
fn limits_give_errors() {
    const MEMORY: &str = "-ERR the script needs more than 1024 MiB of memory";
    let server = Server::start("");
    let mut client = server.client();
    for (script, error) in [
        ("return ('x'):rep(2^30)", MEMORY),
        (
            "local s = ('x'):rep(2^24) return loadstring('local s = ... return s' .. ('..s'):rep(70))(s)",
            MEMORY,
        ),
        ("local t = {} t[1] = t return t", "*1 -ERR reached lua stack limit"),
        ("return ('a'):rep(5000):match(('a?'):rep(5000))", "pattern too complex"),
        (
            "cjson.decode_max_depth(1e9) cjson.decode(('{\"a\":'):rep(1e5))",
            "nested data structures (2001)",
        ),
        (
            "cjson.encode_max_depth(1e9) local t = {} t.t = t cjson.encode(t)",
            "excessive nesting (2001)",
        ),
        ("cmsgpack.unpack(('\\145'):rep(1e5))", "nested more than 1000 deep"),
        ("cmsgpack.unpack(('\\1'):rep(1e4))", "too many return values"),
        ("cmsgpack.unpack('\\129\\192\\1')", "table index is nil"),
        ("struct.unpack(('b'):rep(1e4), ('x'):rep(1e4))", "stack overflow"),
        ("table.insert({}, -2^31, 1)", "position out of bounds"),
        ("assert(loadstring(('('):rep(1e5)))", "too many syntax levels"),
        ("local function f() ('x'):gsub('.', f) end f()", "C stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "C stack overflow"),
        // The deepest of our recursions, on top of the deepest of Lua's.
        (
            "cjson.encode_max_depth(1e9) local t = {} t.t = t \
             local function f(n) ('x'):gsub('.', function() if n > 0 then f(n - 1) end cjson.encode(t) end) end \
             f(190)",
            "excessive nesting",
        ),
    ] {
        assert_has(&eval(&mut client, script), error);
    }
    assert_has(&eval(&mut client, "\x1bLuaQ"), "-ERR Error compiling script");
}

#[test]
fn flags_say_what_a_script_may_do() {
    const WRITE: &str = "return server.call('set', 'k', 1)";
    const READ_ONLY: &str = "-ERR Write commands are not allowed from read-only scripts.";
    let server = Server::start("");
    let mut client = server.client();
    let mut check = |command, shebang, code, reply| {
        assert_has(&request(&mut client, &[command, &format!("{shebang}\n{code}"), "0"]), reply);
    };
    check("EVAL_RO", "", WRITE, READ_ONLY);
    check("EVAL_RO", "", "server.call('publish', 'c', 'm')", READ_ONLY);
    check("EVAL", "#!lua flags=no-writes,no-cluster", WRITE, READ_ONLY);
    check("EVAL_RO", "#!lua", "return 1", "with write flag using *_ro command");
    check("EVAL", "#!lua flags=", "error('here')", "user_script:2: here");
    check("EVAL", "#!lua flags=fast", "", "-ERR Unexpected flag in script shebang: fast");
    check("EVAL", "#!lua name=x", "", "-ERR Unknown lua shebang option: name=x");
    check("EVAL", "#!js", "", "-ERR Could not find scripting engine 'js'");

    assert_eq!(server.client().call("CONFIG SET maxmemory 1"), "+OK");
    check("EVAL", "", WRITE, "-OOM ");
    check("EVAL", "#!lua", "return 1", "-OOM ");
    check("EVAL", "#!lua flags=no-writes", "return 1", ":1");
    check("EVAL", "#!lua flags=allow-oom", WRITE, "+OK");
    check("EVAL", "server.call('del', 'k')", WRITE, "+OK");
}

#[test]
fn the_cores_share_a_cache_that_keeps_the_loaded_and_the_recent() {
    let server = Server::start("");
    let (mut client, mut other) = (server.client(), server.client());
    let mut digest = |n: u32| eval(&mut client, &format!("return server.sha1hex('return {n}')"));
    let [loaded, used, unused] = [0, 1, 2].map(|n| digest(n).replace("$40 ", ""));
    assert_eq!(client.call("SCRIPT FLUSH"), "+OK");

    eval(&mut client, "return 0");
    assert_eq!(client.call("SCRIPT LOAD 'return 0'"), format!("$40 {loaded}"));
    (1..=500).for_each(|n| assert_eq!(eval(&mut client, &format!("return {n}")), format!(":{n}")));
    assert_eq!(other.call(&format!("EVALSHA {} 0", used.to_uppercase())), ":1");
    eval(&mut client, "return 501");
    assert_has(&eval(&mut client, "return )"), "-ERR Error compiling");
    assert_eq!(other.call(&format!("SCRIPT EXISTS {loaded} {used} {unused} x")), "*4 :1 :1 :0 :0");
    assert_eq!(
        [other.info("number_of_cached_scripts"), other.info("evicted_scripts")],
        ["501", "1"]
    );
    assert_eq!(other.call(&format!("SCRIPT SHOW {loaded}")), "$8 return 0");

    assert_eq!(client.call("SCRIPT FLUSH ASYNC"), "+OK");
    assert_eq!(other.call(&format!("EVALSHA_RO {used} 0")), "-NOSCRIPT No matching script.");
}

#[test]
fn what_a_script_logs_stays_on_its_line() {
    let server = Server::start("");
    eval(&mut server.client(), "server.log(server.LOG_WARNING, 'one\\ntwo', 3)");
    assert_has(&server.log(), r#"script: "one\ntwo 3""#);
}
