package peers

import (
	"encoding/json"
	"strings"
	"testing"

	"handoff/internal/link"
)

func TestListsOfAddresses(t *testing.T) {
	for given, want := range map[string]string{
		"-":                      `"address":"","addresses":[]`,
		"b":                      `"address":"b:7460","addresses":["b:7460"]`,
		"b:1, 2001:db8::1 ,b:1":  `"address":"b:1","addresses":["b:1","[2001:db8::1]:7460"]`,
		"b,":                     `"" is not an address`,
		"b,-":                    `"-" is not an address`,
		"b,0.0.0.0":              "not an address of one host",
		"a,b,c,d,e,f,g,h,i":      "at most 8",
		"192.0.2.1 198.51.100.1": "is not an address",
	} {
		dir := t.TempDir()
		var got string
		if err := Add(dir, Peer{Name: "b", Address: given, Fingerprint: link.Fingerprint{1}}); err != nil {
			got = err.Error()
		} else {
			stored, _ := Load(dir, "b")
			text, _ := json.Marshal(stored)
			got = strings.Replace(string(text), `"fingerprint":"`+stored.Fingerprint.String()+`",`, "", 1)
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %s", given, got, want)
		}
	}
}

func TestAddingAPeerAgainKeepsItsBandwidth(t *testing.T) {
	dir := t.TempDir()
	peer := Peer{Name: "b", Address: "b", Fingerprint: link.Fingerprint{1}}
	limited := peer
	limited.Bandwidth = "2 Mbit/s"
	if err := Add(dir, limited); err != nil {
		t.Fatal(err)
	}
	err := Add(dir, peer)
	if stored, _ := Load(dir, "b"); err != nil || stored.Bandwidth != limited.Bandwidth {
		t.Errorf("the peer is %+v, after %v", stored, err)
	}
}
