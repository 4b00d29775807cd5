//! Metrics, alert rules, health checks and the status page.

use std::{collections::BTreeSet, process::Command};

use tenprint_testkit::{Run, Sandbox, TestCluster, TestNode, data, wait_for, wait_until};

use crate::{http, http_address, metric, sandbox, start_nodes, wait_for_metric};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const ZONE: &str = "<script>document.title='zone'</script>";
const SPACE: &str = "'\"><img src=x onerror=alert(1)>&amp;";

pub fn tool(program: &str) -> Run {
    Run::new(Command::new(program))
}

fn sum(cluster: &TestCluster, series: &str) -> f64 {
    cluster
        .nodes
        .iter()
        .filter_map(|node| metric(node, series))
        .sum()
}

/// The names in `text` that begin with `tenprint_`.
fn names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("tenprint_")).collect()
}

/// The page as a browser understands it.
pub fn browse(sandbox: &Sandbox, node: &TestNode, path: &str) -> String {
    let browser = tool("chromium").env("HOME", sandbox.path("home")).args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        // It is to reach nothing but the node.
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
        "--dump-dom",
    ]);
    browser
        .arg(format!("http://{}{path}", http_address(node)))
        .ok()
        .stdout()
}

#[test]
fn metrics_count_what_happened_and_promtool_accepts_them() {
    let sandbox = sandbox();
    let mut cluster = start_nodes(&sandbox, 3, &[]);
    cluster.run(["cluster", "init"]).ok();
    let entries = data::entries(4, 1000);
    for (command, count) in [("insert", 1000), ("query", 700), ("remove", 100)] {
        cluster
            .run(["index", command, "-"])
            .stdin(data::lines(&entries[..count]))
            .ok();
    }
    let range = cluster.status().ranges[0].id;
    cluster.run(["cluster", "split", &range.to_string()]).ok();
    cluster.settle();
    for (series, expected) in [
        ("inserts_total", 1000.0),
        ("lookups_total", 700.0),
        ("removals_total", 100.0),
        ("splits_total", 1.0),
        ("request_duration_seconds_count{method=\"write\"}", 2.0),
    ] {
        assert_eq!(sum(&cluster, series), expected, "{series}");
    }
    for series in ["elections_total", "moves_total", "raft_snapshots_total"] {
        assert!(sum(&cluster, series) >= 2.0, "{series}");
    }
    wait_until("every replica to apply", || {
        sum(&cluster, "entries") == 2700.0
    });
    wait_until("one node to report health", || {
        sum(&cluster, "cluster_healthy") == 1.0
    });

    let scrapes = Vec::from_iter(
        cluster
            .nodes
            .iter()
            .map(|node| http(node, "GET", "/metrics").1),
    );
    for scrape in &scrapes {
        tool("promtool")
            .args(["check", "metrics"])
            .stdin(scrape)
            .ok();
    }
    let scraped = scrapes.concat() + "tenprint_certificate_expiry_timestamp_seconds";
    let read = |name| std::fs::read_to_string(format!("{ROOT}/{name}")).unwrap();
    let (rules, manual) = (
        read("deploy/prometheus/alerts.yml"),
        read("docs/reference/metrics.md"),
    );
    assert_eq!(
        Vec::from_iter(names(&rules).difference(&names(&scraped))),
        [&""; 0]
    );
    for line in scraped
        .lines()
        .filter_map(|line| line.strip_prefix("# HELP tenprint_"))
    {
        let name = line.split(' ').next().unwrap();
        assert!(
            manual.contains(&format!("`{name}")),
            "{name} is not in the manual"
        );
    }

    cluster.nodes[0].failpoints.set("disk-full");
    wait_for_metric(&cluster.nodes[0], "disk_full", |full| full == 1.0);
    cluster.nodes.remove(0);
    wait_until("the loss to show", || {
        sum(&cluster, "cluster_underreplicated_ranges") == 2.0
    });
}

#[test]
fn the_alert_rules_pass_their_tests() {
    let promtool = || tool("promtool").current_dir(format!("{ROOT}/deploy/prometheus"));
    promtool().args(["check", "config", "prometheus.yml"]).ok();
    promtool().args(["test", "rules", "alerts.test.yml"]).ok();
}

#[test]
fn the_page_and_the_probes_follow_a_failing_cluster() {
    let sandbox = sandbox();
    let mut cluster = start_nodes(&sandbox, 3, &["--zone", ZONE]);
    let shows = |node: &TestNode, path, text: &str| {
        wait_for(text, || {
            Some(http(node, "GET", path)).filter(|(_, body)| body.contains(text))
        })
        .0
    };
    assert_eq!(shows(&cluster.nodes[0], "/healthz", "ok"), 200);
    assert_eq!(
        shows(&cluster.nodes[0], "/readyz", "in no cluster yet"),
        503
    );
    shows(&cluster.nodes[0], "/", "run `tenprint cluster init`");
    assert_eq!(http(&cluster.nodes[0], "POST", "/").0, 405);
    assert_eq!(http(&cluster.nodes[0], "GET", "/../format").0, 404);

    cluster.run(["cluster", "init", "--ranges", "4"]).ok();
    let lines = data::lines(&data::entries(5, 100));
    cluster
        .run(["index", "insert", "-", "--space", SPACE])
        .stdin(lines)
        .ok();
    let ranges = cluster.settle().ranges.len();
    for node in &cluster.nodes {
        assert_eq!(shows(node, "/readyz", "ready"), 200);
    }
    shows(&cluster.nodes[0], "/", "<h2>Healthy</h2>");
    shows(&cluster.nodes[0], "/", "Cluster version 2.");

    cluster.nodes[2].kill();
    let page = wait_for("the page to show the loss", || {
        shows(&cluster.nodes[0], "/", "2 of 3");
        Some(browse(&sandbox, &cluster.nodes[0], "/?paused"))
            .filter(|page| page.contains("<title>Tenprint: Unhealthy"))
    });
    assert_eq!(
        page.matches("<i class=\"lost\" style").count(),
        ranges,
        "{page}"
    );
    for name in [ZONE, SPACE] {
        let as_text = name
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;");
        assert!(page.contains(&as_text), "{page}");
    }
    for markup in ["<script", "<img", "://"] {
        assert!(!page.contains(markup), "{page}");
    }

    cluster.nodes[1].kill();
    assert_eq!(shows(&cluster.nodes[0], "/readyz", "has no leader"), 503);
    shows(&cluster.nodes[0], "/", "s old.");
    assert_eq!(shows(&cluster.nodes[0], "/healthz", "ok"), 200);
}
