package e2e

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"handoff/internal/fault"
	"handoff/internal/lab"
)

const agentChannel = `<devices><channel type='unix'><target type='virtio' name='org.qemu.guest_agent.0'/></channel></devices>`

// An agentGuest has a mounted ext4, and QEMU's guest agent.
type agentGuest struct {
	*site
	guest *lab.Guest
}

func (g agentGuest) inGuest(script string) {
	g.t.Helper()
	_, err := g.guest.Ask(g.A, "sh "+script)
	g.must(err)
}

// onFreeze sets what the agent runs before it freezes.
func (g agentGuest) onFreeze(script string) {
	g.t.Helper()
	g.inGuest(`echo '[ $1 = thaw ] || ` + script + `' >/run/hook`)
}

func (g agentGuest) is(status string) error {
	answer, err := g.A.Virsh("qemu-agent-command", "g", `{"execute": "guest-fsfreeze-status"}`)
	if err == nil && !strings.Contains(answer, status) {
		return errors.New("the agent says " + answer)
	}
	return err
}

func (g agentGuest) awaitThaw() {
	g.t.Helper()
	g.eventually(func() error {
		_, err := g.A.Run("sh", "-c", `! grep -s freeze /var/lib/handoff/guests/*.json`)
		return err
	})
	g.must(g.is("thawed"))
}

// inNewestPoint runs a request of debugfs, which replays no journal.
func (g agentGuest) inNewestPoint(request string) string {
	g.t.Helper()
	g.run(g.B, "qemu-img", "convert", g.newestPoint().Disks["vda"], "/run/point")
	out, err := exec.Command("debugfs", "-R", request, g.B.Path("/run/point")).Output()
	g.must(err)
	return string(out)
}

func (g agentGuest) syncUnquiesced(reason string) {
	g.t.Helper()
	g.writeInGuest(1, fmt.Sprintf("write -P %d 0 4k", len(g.points())))
	before := len(g.points())
	said := g.sh(g.A, `handoff replica sync g 2>&1`)
	if len(g.points()) == before || g.newestPoint().IsQuiesced || !strings.Contains(said, reason) {
		g.t.Fatalf("want a new point that is not quiesced, and %q; got %+v, and: %s", reason, g.points(), said)
	}
}

func TestReplicaQuiescesItsGuest(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.must(lab.Copy(lab.Cache("agent.img"), s.A.Path(diskPath)))
	s.run(s.A, "truncate", "-s", "1M", replicatedRaw)
	spec := smallSpec("g", lab.Disk{Path: diskPath}, lab.Disk{Path: replicatedRaw})
	spec.Workload = &lab.Workload{MemoryMiB: 1, HotKiB: 64, Debian: true}
	spec.Edit = merge(t, agentChannel)
	g := agentGuest{s, s.start(s.A, spec, false)}
	s.addReplica("--quiesce")
	g.syncUnquiesced("not connected")
	if !strings.Contains(g.inNewestPoint("features"), "needs_recovery") {
		t.Fatal("the file system is clean without a freeze")
	}

	g.onFreeze(":")
	g.inGuest(`qemu-ga -d -p /dev/vport*p1 -t /run -f /run/agent.pid -F/usr/bin/hook`)
	s.eventually(func() error { return g.is("thawed") })
	g.inGuest(`echo only in the cache >/note`)
	s.replica(s.A, "sync", "g")
	g.must(g.is("thawed"))
	if !s.newestPoint().IsQuiesced || !strings.Contains(s.replica(s.B, "points", "g"), " yes ") {
		t.Fatalf("the points are %+v", s.points())
	}
	if g.inNewestPoint("cat /note") != "only in the cache\n" || strings.Contains(g.inNewestPoint("features"), "needs_recovery") {
		t.Fatal("the quiesced point lacks what the guest had cached, or needs its journal")
	}

	t.Log("The guest is thawed while its backup is read.")
	disarm := s.trap(fault.BackupBegun, func() error { return g.is("thawed") })
	s.replica(s.A, "sync", "g")
	disarm()

	t.Log("Another program's freeze stays.")
	s.virsh(s.A, "domfsfreeze", "g")
	g.syncUnquiesced("frozen already")
	s.restartDaemon(s.A, func() {})
	s.replica(s.A, "sync", "g")
	s.must(g.is("frozen"))
	s.virsh(s.A, "domfsthaw", "g")

	t.Log("The agent refuses, and then answers too late.")
	g.onFreeze("exit 1")
	g.syncUnquiesced("refuses")
	g.onFreeze("sleep 14")
	g.syncUnquiesced("freeze: ")
	g.awaitThaw()
	g.onFreeze(":")

	t.Log("The daemon is killed with the guest frozen.")
	s.killInRound(s.A, fault.Frozen)
	s.must(g.is("frozen"))
	s.Link.SetDown(true) // Otherwise the next round would freeze the guest anew, at about the time of the check.
	s.must(s.A.StartDaemon())
	g.awaitThaw()
	g.inGuest(`echo again >/note`)
}
