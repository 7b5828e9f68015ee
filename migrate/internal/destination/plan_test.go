package destination

import (
	"bytes"
	"strings"
	"testing"

	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
)

func FuzzPlan(f *testing.F) {
	var m rpc.Migration
	m.Set(rpc.DomainXML, "<domain><name>g</name><uuid>00112233445566778899aabbccddeeff</uuid></domain>")
	request := &protocol.PlanRequest{ID: journal.NewID(), Arguments: m.Encode(rpc.Prepare)}
	if _, err := readPlan(request, &plan.Renamer{}); err != nil {
		f.Fatal(err)
	}
	var seed bytes.Buffer
	if err := protocol.Write(&seed, protocol.Request{Plan: request}); err != nil {
		f.Fatal(err)
	}
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, message []byte) {
		request, err := protocol.Read[protocol.Request](bytes.NewReader(message))
		if err != nil || request.Plan == nil {
			return
		}
		g, err := readPlan(request.Plan, &plan.Renamer{})
		if err == nil && strings.Trim(g.request.ID+g.UUID, "0123456789abcdef-") != "" {
			t.Errorf("%q and %q would become file names", g.request.ID, g.UUID)
		}
	})
}
