package presend

import (
	"testing"

	"handoff/migrate/internal/protocol"
)

func TestRoundTripIsKnownBeforeAnythingIsSent(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	session, err := p.open(t.Context(), protocol.PresendRequest{UUID: uuid, Name: "g"})
	must(t, err)
	defer session.client.Close()
	if session.client.RoundTrip == 0 {
		t.Error("it has not been measured")
	}
}

func TestPeerWhoseLibvirtIsDownIsStillWarmed(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.lacksLibvirt.Store(true)
	p.addDisk(noise(1, mib))
	expectAbout(t, "sent", p.mustWarm().Sent, mib)
}
