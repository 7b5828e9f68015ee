//go:build product

package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"handoff/internal/lab"
)

// productSite has hosts with Prometheus, BIND, systemd and the packagers' tools.
func productSite(t *testing.T) *site {
	return newSite(t, lab.Options{RootA: lab.Cache("product"), RootB: lab.Cache("product")})
}

func onMachine(t *testing.T, dir, script string, args ...string) {
	t.Helper()
	cmd := exec.Command("sh", append([]string{"-ec", script, "sh"}, args...)...)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

// cleanSite has no Handoff on it, and a root of its own. The clone is of the last commit.
func cleanSite(t *testing.T, like string) (s *site, clone, root string) {
	t.Parallel()
	clone, root = filepath.Join(t.TempDir(), "clone"), filepath.Join(t.TempDir(), "root")
	onMachine(t, "../../..", `git clone -q . "$1"; cp -a "$2" "$3"`, clone, lab.Cache(like), root)
	return startSite(t, lab.Options{RootA: root, RootB: root}), clone, root
}

func TestProductUninstallRemovesOnlyWhatWasInstalled(t *testing.T) {
	t.Parallel()
	clone, root := filepath.Join(t.TempDir(), "clone"), t.TempDir()
	onMachine(t, "../../..", `git clone -q . "$1"`, clone)
	onMachine(t, clone, `make install DESTDIR="$1"; test -x "$1/usr/bin/handoff"
		touch "$1/usr/bin/other"; make uninstall DESTDIR="$1"
		find "$1" ! -type d | tee left; test "$(cat left)" = "$1/usr/bin/other"`, root)
}

func TestProductPackages(t *testing.T) {
	s, clone, root := cleanSite(t, "debian13")
	onMachine(t, clone, `make deb rpm; cp dist/*.deb "$1/handoff.deb"; cp dist/*.rpm "$1/handoff.rpm"`, s.Dir)
	for _, h := range s.Hosts() {
		onMachine(t, root, `cp -a var/lib/dpkg "$1"`, h.Path("/var/lib"))
		s.sh(h, `dpkg -i "$1/handoff.deb"; kill -HUP "$(cat /run/libvirtd.lab-pid)"; cp -a /etc/libvirt/hooks /run/packaged`, s.Dir)
	}
	s.must(s.Pair())
	s.sh(s.A, `diff -r /etc/libvirt/hooks /run/packaged; handoff doctor; zcat /usr/share/man/man1/handoff-base-push.1.gz | grep -q bandwidth
		bash -n /usr/share/bash-completion/completions/handoff`)
	s.systemImage(s.A, diskPath)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: diskPath}), true)
	s.run(s.A, "dpkg", "-i", s.Dir+"/handoff.deb") // an upgrade
	s.move(g, s.A, tunnelled...)

	s.must(s.B.Stop("handoff", syscall.SIGTERM))
	s.sh(s.B, `dpkg --purge handoff; test ! -e /usr/bin/handoff; test -e /etc/handoff/key.pem; grep fuse.handoff /proc/mounts`)
	s.must(g.Verify(s.B))
	s.sh(s.B, `virsh save g "$1"; umount -l "$2"; virsh restore "$1"`, lab.Images+"/g.save", diskPath)
	s.must(g.Verify(s.B))

	tools := startSite(t, lab.Options{RootA: lab.Cache("product")})
	onMachine(t, clone, `cp dist/* "$1"; cp -r build/root "$1"`, tools.Dir)
	onMachine(t, lab.Cache("product"), `cp -a var/lib/dpkg "$1"`, tools.A.Path("/var/lib"))
	t.Log(tools.sh(tools.A, `cd "$1"; lintian --allow-root --fail-on error *.deb >&2
		for file in usr/bin/handoff hooks/qemu.d/handoff handoff.service man1/handoff.1.gz site-functions/_handoff; do rpm -qlp *.rpm | grep "$file$"; done
		sed "s|/usr/bin/handoff|$1/root&|; /^Documentation/d" root/usr/lib/systemd/system/handoff.service >handoff.service
		said=$(systemd-analyze verify ./handoff.service 2>&1) && [ -z "$said" ] || { echo "$said" >&2; false; }
		{ echo 'profile p {'; cat root/usr/share/handoff/apparmor/libvirtd; echo '}'; } | apparmor_parser --skip-kernel-load --skip-cache`, tools.Dir))
}

// Only the capitals are filled in, and what builds is run where there is Go.
func TestProductREADME(t *testing.T) {
	s, clone, root := cleanSite(t, "modular") // That root has ssh.
	text, err := os.ReadFile(filepath.Join(clone, "README.md"))
	s.must(err)
	_, use, _ := strings.Cut(string(text), "\n## Use it\n")
	use, _, _ = strings.Cut(use, "\n## ")
	blocks := regexp.MustCompile(`(?m)(^    .*\n)+`).FindAllString(use, -1)
	if len(blocks) != 4 {
		t.Fatalf("the README has these blocks: %q", blocks)
	}
	typeIn := func(h *lab.Host, line string) {
		peer := s.Other(h)
		s.sh(h, strings.NewReplacer("NAME", peer.Name, "HOST", "other", "DOMAIN", "g").Replace(line))
	}
	onMachine(t, clone, "export DESTDIR=$1; "+blocks[0], root)
	s.allowSSH(s.A, s.B, "other")
	typeIn(s.A, blocks[1])
	s.systemImage(s.A, diskPath)
	g := s.start(s.A, smallSpec("g", lab.Disk{Path: diskPath}), false)
	typeIn(s.A, blocks[2])
	s.must(g.Verify(s.B))
	typeIn(s.B, blocks[3])
	s.must(g.Verify(s.A))

	onMachine(t, clone, `GOBIN="$1" go install ./cmd/handoff; "$1/handoff" --version`, t.TempDir())
}

func TestProductMetricsAndDashboard(t *testing.T) {
	s := productSite(t)
	s.configure(`metrics_listen = "127.0.0.1:9460"`)
	s.must(s.A.Stop("handoff", syscall.SIGTERM))

	// systemd would listen here.
	notices, err := net.ListenPacket("unixgram", s.A.Path("/run/notify"))
	s.must(err)
	defer notices.Close()
	s.must(s.A.Spawn("handoff", "env", "NOTIFY_SOCKET=/run/notify", "handoff", "daemon"))
	notice := make([]byte, 64)
	s.must(notices.SetDeadline(time.Now().Add(settleLimit)))
	if n, _, err := notices.ReadFrom(notice); err != nil || string(notice[:n]) != "READY=1" {
		t.Fatalf("the daemon said %q: %v", notice, err)
	}

	s.startOnSystemImage(false)
	s.startOnOwnNoise("stays", 1)
	s.replica(s.A, "add", "stays", "b")
	s.replica(s.A, "sync", "stays")
	s.migrate(s.A, "g", copyAll...)
	metrics := s.sh(s.A, `curl -sf http://127.0.0.1:9460/metrics >/run/metrics; promtool check metrics </run/metrics >&2; cat /run/metrics`)
	for _, want := range []string{`handoff_outgoing_total{result="moved"} 1`, "handoff_downtime_seconds_count 1"} {
		if !strings.Contains(metrics, want) {
			t.Errorf("no %s in\n%s", want, metrics)
		}
	}
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	text, err := os.ReadFile(s.contrib("grafana/handoff.json"))
	s.must(errors.Join(err, json.Unmarshal(text, &dashboard)))
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: panel%d_%d, expr: %q}\n", i, j, target.Expr)
			if name := regexp.MustCompile(`handoff_\w+`).FindString(target.Expr); !regexp.MustCompile(`(?m)^` + name + `[{ ]`).MatchString(metrics) {
				t.Errorf("the dashboard asks for %q", name)
			}
		}
	}
	s.sh(s.A, `printf %s "$1" >/run/rules; promtool check rules /run/rules | grep 'SUCCESS: [1-9]'`, rules)
}

func TestProductSampleScripts(t *testing.T) {
	s := productSite(t)
	for _, h := range s.Hosts() {
		s.sh(h, `cd /etc/handoff; cp "$@" events.d; mkdir routes names; echo 198.51.100.7 lo >routes/g`,
			s.contrib("events.d/route"), s.contrib("events.d/dns"), s.contrib("events.d/clock"))
	}
	s.run(s.A, "ip", "route", "add", "198.51.100.7", "dev", "lo")
	s.sh(s.B, `cd /run; tsig-keygen k >/etc/handoff/dns.key; echo 'g.lab 198.51.100.7 127.0.0.1 5353' >/etc/handoff/names/g
		printf '$TTL 30\n@ SOA ns root 1 1 1 1 1\n@ NS ns\nns A 127.0.0.1\ng A 192.0.2.1\n' >zone
		echo 'include "/etc/handoff/dns.key"; controls {};
			options { directory "/run"; pid-file none; recursion no; notify no; dnssec-validation no; listen-on port 5353 { 127.0.0.1; }; listen-on-v6 { none; }; };
			zone "lab" { type primary; file "zone"; allow-update { key k; }; };' >named.conf`)
	s.must(s.B.Spawn("named", "named", "-g", "-c", "/run/named.conf"))

	s.systemImage(s.A, diskPath)
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), false)
	s.migrate(s.A, "g", copyAll...)
	s.eventually(func() error {
		_, err := s.B.Run("sh", "-ec", `ip route | grep 198.51.100.7; dig +short -p 5353 @127.0.0.1 g.lab | grep -x 198.51.100.7`)
		return err
	})
	// The lab's guest has no agent, which is as far as the clock's script can get.
	s.sh(s.B, `grep 'events.d/clock.*agent is not configured' /var/log/handoff.log`)
	s.sh(s.A, `! ip route | grep 198.51.100.7`)
}
