package presend

import (
	"os"
	"testing"

	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

func TestMalformedRequestStoresNothing(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	tooMany := make([]protocol.PresendFile, protocol.MaxLayers+1)
	for name, request := range map[string]protocol.PresendRequest{
		"a UUID that is a path": {UUID: "../bases", Name: "g"},
		"too many files":        {UUID: uuid, Name: "g", Disks: [][]protocol.PresendFile{tooMany}},
		"a name that is a path": {Name: "../base", Parts: []storage.Part{{Size: mib}}},
	} {
		if session, err := p.open(t.Context(), request); err == nil {
			session.client.Close()
			t.Errorf("%s was taken", name)
		}
	}
	p.awaitPeer()
	if made, err := os.ReadDir(p.peer.StateDir); err != nil || len(made) > 0 {
		t.Errorf("the peer has %v: %v", made, err)
	}
}
