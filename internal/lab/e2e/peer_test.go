package e2e

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
	"handoff/internal/link"
	"handoff/internal/peers"
	"handoff/migrate/rpc"
)

// askAs sends B one request in the peer protocol, with the given key, and returns the
// failure that it answers with, if any.
func (s *site) askAs(identity *link.Identity, message string) string {
	s.t.Helper()
	host, err := peers.LoadIdentity(s.B.Path(config.Dir))
	s.must(err)
	var session *link.Session
	s.must(s.A.InNetwork(func() (err error) {
		session, err = link.Dialer{Identity: identity, Address: s.B.Address + ":7460", Peer: host.Fingerprint(), Patience: time.Minute}.Dial(s.t.Context())
		return err
	}))
	defer session.Close()
	lane := session.Lane(link.Control)
	_, err = lane.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(message))), message...))
	s.must(err)
	var size uint32
	var answer struct{ Failure *rpc.Error }
	s.must(binary.Read(lane, binary.BigEndian, &size))
	s.must(json.NewDecoder(io.LimitReader(lane, int64(size))).Decode(&answer))
	if answer.Failure == nil {
		return ""
	}
	return answer.Failure.Error()
}

func TestPeerIsKeptToItsOwnMigration(t *testing.T) {
	s := newSite(t, lab.Options{})
	key, err := link.GenerateKey()
	s.must(err)
	third, err := link.ParseIdentity(key)
	s.must(err)
	s.run(s.B, "handoff", "peer", "add", "c", "10.77.0.1", third.Fingerprint().String())
	for _, message := range []string{`{"finish":{}}`, `{"prepare":{}}`, `{"call":{"procedure":12}}`} {
		if failure := s.askAs(third, message); !strings.Contains(failure, "out of turn") {
			t.Errorf("%s got %q", message, failure)
		}
	}

	s.startOnSystemImage(false)
	disarm := s.trap(fault.Offered, func() error {
		s.askAs(third, fmt.Sprintf(`{"settle":{"id":%q,"outcome":"source"}}`, s.status(s.B).Handoffs[0].ID))
		return nil
	})
	s.migrate(s.A, "g", copyAll...)
	disarm()
	if s.state(s.B, "g") != "running" {
		t.Error("another peer could call the handoff off")
	}
}

func TestRemovingAPeerEndsItsHandoff(t *testing.T) {
	s := newSite(t, lab.Options{Shape: lab.Shape{Rate: lab.Mbit}})
	s.startOnSystemImage(false)
	before, result := s.snapshot(s.B), s.migrateInBackground(s.A, "g", copyAll...)
	s.awaitPhase(s.A, control.Copying)

	// Meanwhile, another local user gets nothing from the ports that QEMU writes to.
	pid, err := s.A.PID("handoff")
	s.must(err)
	addresses := strings.Fields(s.sh(s.A, `ss -Hltnp src 127.0.0.1 | grep "pid=$1," | awk '{print $4}'`, pid))
	for _, address := range addresses {
		_, port, _ := net.SplitHostPort(address)
		if got := s.run(s.A, "setpriv", "--reuid=65534", "bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/$0; timeout 20 wc -c <&3", port); got != "0" {
			t.Errorf("a local user read %s bytes from %s", got, address)
		}
	}
	if len(addresses) != 2 || len(result) > 0 {
		t.Fatalf("the daemon listens on %q, or the handoff has ended", addresses)
	}

	s.run(s.B, "handoff", "peer", "remove", "a", "--force")
	s.mustFail(<-result, "peer b")
	s.eventually(func() error {
		if after := s.snapshot(s.B); after != before || s.state(s.A, "g") != "running" {
			return fmt.Errorf("the destination has\n%s", after)
		}
		return nil
	})
}
