package e2e

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"

	"handoff/internal/lab"
)

// An expectation is what a drawn guest must have after a move, or after a refusal.
type expectation struct {
	// These have a digest for each drive, NVRAM included.
	untilItStops, afterColdStart map[string]string
	kept                         string
	tpm                          []byte
}

func (s *site) expectationOf(g *drawnGuest, h *lab.Host, pending []pendingChange) expectation {
	s.t.Helper()
	want := expectation{untilItStops: s.seenByAlias(h), kept: s.keptByLibvirt(g, h), tpm: s.tpmIdentity(g, h)}
	want.afterColdStart = maps.Clone(want.untilItStops)
	for _, change := range pending {
		delete(want.afterColdStart, change.alias)
		if change.image != "" {
			want.afterColdStart[change.alias] = s.flatDigest(h, change.image)
		}
	}
	return want
}

// findHarm leaves the guest running, from a cold start.
func (s *site) findHarm(g *drawnGuest, h *lab.Host, want expectation) error {
	s.t.Helper()
	wantState := "running"
	if g.stop != "" {
		wantState = "shut off"
	}
	if state := s.state(h, "g"); state != wantState {
		return fmt.Errorf("it is %s on %s", state, h.Name)
	}
	if kept := s.keptByLibvirt(g, h); kept != want.kept {
		return fmt.Errorf("libvirt kept\n%s\nand on %s it keeps\n%s", want.kept, h.Name, kept)
	}
	if g.stop == "managedsave" {
		if _, err := h.Virsh("start", "g"); err != nil {
			return err
		}
		if reason := s.virsh(h, "domstate", "--reason", "g"); reason != "running (restored)" {
			return fmt.Errorf("it was saved, and is %s", reason)
		}
	}
	if g.stop != "destroy" {
		if seen := s.seenByAlias(h); !maps.Equal(seen, want.untilItStops) {
			return fmt.Errorf("it saw %q, and on %s it sees %q", want.untilItStops, h.Name, seen)
		}
	}
	if err := startCold(g, h); err != nil {
		return err
	}
	if seen := s.seenByAlias(h); !maps.Equal(seen, want.afterColdStart) {
		return fmt.Errorf("from a cold start on %s it sees %q, want %q", h.Name, seen, want.afterColdStart)
	}
	if !bytes.Equal(s.tpmIdentity(g, h), want.tpm) {
		return fmt.Errorf("it has another TPM on %s", h.Name)
	}
	return nil
}

func startCold(g *drawnGuest, h *lab.Host) error {
	script := "virsh destroy g; virsh start g"
	switch {
	case g.stop == "destroy":
		script = "virsh start g"
	case !g.isPersistent():
		script = "virsh dumpxml --migratable g >/run/g.xml; virsh destroy g; virsh create /run/g.xml"
	}
	_, err := h.Run("sh", "-ec", script)
	return err
}

var userAlias = regexp.MustCompile(`ua-\w+`)

// seenByAlias is seenByGuest, with the names that the definition has for drives.
func (s *site) seenByAlias(h *lab.Host) map[string]string {
	s.t.Helper()
	seen := map[string]string{}
	for device, digest := range s.seenByGuest(h) {
		if alias := userAlias.FindString(device); alias != "" {
			device = alias
		}
		seen[device] = digest
	}
	return seen
}

// keptByLibvirt describes as much of the stored definition and of libvirt's records as the guest's way of moving takes along.
func (s *site) keptByLibvirt(g *drawnGuest, h *lab.Host) string {
	s.t.Helper()
	script := ""
	if g.isPersistent() {
		script += "virsh dumpxml --inactive g | grep -E '<(title|mac|vcpu)'\n"
	}
	if g.byCommand {
		script += "virsh list --all --name --autostart; virsh snapshot-list g --name; virsh checkpoint-list g --name"
	}
	return s.sh(h, script)
}

// tpmIdentity returns a part of the TPM's endorsement certificate, which is new in each TPM that libvirt makes.
// The rest of its state changes at every start.
func (s *site) tpmIdentity(g *drawnGuest, h *lab.Host) []byte {
	s.t.Helper()
	if !g.hasTPM {
		return nil
	}
	const issuer, withPublicKey = "swtpm-localca", 256
	state, err := os.ReadFile(h.Path(filepath.Join("/var/lib/libvirt/swtpm", s.virsh(h, "domuuid", "g"), "tpm2/tpm2-00.permall")))
	s.must(err)
	_, certificate, _ := bytes.Cut(state, []byte(issuer))
	if len(certificate) < withPublicKey {
		s.t.Fatalf("the TPM on %s has no certificate", h.Name)
	}
	return certificate[:withPublicKey]
}
