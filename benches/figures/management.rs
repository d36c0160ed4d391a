//! What a BMC costs a host: I/O while its controller's longest log is read out of band without a pause.

use super::common::bmc::Bmc;
use super::common::*;
use super::*;

pub fn run() {
    let topology = format!("{}[subsystem]\nmanagement_endpoint = true", scale::topology(4000, 0));
    let [server, other] = [(); 2].map(|()| Server::with(&topology, &["--doorbells", "trapped"]));
    let socket = server.socket("c0");
    // Reading another server's log takes as much of the processors, and none of this one's locks.
    let beside = |read: &Server, flags: &str| {
        let mut bmc = Bmc::connect(read);
        std::thread::scope(|scope| {
            let measuring = scope.spawn(|| rate(&socket, &format!("--nsid 1 {flags}")));
            while !measuring.is_finished() {
                bmc.log(1, 0x1b, 4096).unwrap();
            }
            measuring.join().unwrap()
        })
    };
    for flags in ["--depth 32", "--depth 1"] {
        let name = format!("{flags} beside a BMC, against beside one that reads another server");
        compare(&name, "k/s", || beside(&server, flags), || beside(&other, flags));
    }
    let show =
        |socket: &Path, flags: &[&str]| 1e3 * seconds(|| drop(stdout(nvreach().arg("show").arg(socket).args(flags))));
    let out_of_band = || show(&server.path("run/management"), &["--controller=1"]);
    compare("show of 4,000 namespaces out of band, against in band", "ms", out_of_band, || show(&socket, &[]));
}
