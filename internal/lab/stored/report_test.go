package stored

import (
	"path/filepath"
	"testing"

	"handoff/internal/control"
	"handoff/internal/durable"
)

func TestReport(t *testing.T) { onEachRelease(t, testReport) }

func testReport(t *testing.T, h host) {
	path := control.RecordPath(h.state, "20260102T030405-0000000000000008")
	record, err := durable.Load[control.Record](path)
	must(t, err)
	expect(t, "domain", record.Domain, "web")
	expect(t, "bytes sent", record.Bytes.Sent, 12)

	again := filepath.Join(t.TempDir(), "again.json")
	must(t, durable.Save(again, record))
	expectKept(t, "report", read(t, path), read(t, again))
}
