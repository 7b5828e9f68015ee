package peers

import "testing"

func TestRoutes(t *testing.T) {
	c := &Set{Peers: []Peer{
		{Name: "b", Address: "192.0.2.2:7460"},
		{Name: "c", Address: "[2001:db8::3]:7460"},
		{Name: "192.0.2.2", Address: "192.0.2.9:1"},
	}}
	for host, want := range map[string]string{
		"B": "b", "192.0.2.9": "192.0.2.2", "192.0.2.2": "192.0.2.2", "[2001:db8::3]": "c", "2001:db8:0::3": "c",
		"192.0.2.7": "",
	} {
		if got, err := c.Route(t.Context(), host); got != want || (err == nil) != (want != "") {
			t.Errorf("%s goes to %q, %v; want %q", host, got, err, want)
		}
	}
}

func TestStockRoutes(t *testing.T) {
	c := &Set{Peers: []Peer{
		{Name: "near", Address: "192.0.2.2:7460"},
		{Name: "far", Address: "198.51.100.1:7460"},
		{Name: "rack-7", Address: "198.51.100.7:7460"},
	}}
	stock := Stock{
		Rules: []string{"192.0.2.0/24", "2001:db8::/32", "Rack-*"},
		URI:   "qemu+ssh://nova@%s/system?keyfile=/key",
	}
	for destination, want := range map[string]string{
		"near": "192.0.2.2", "192.0.2.99": "192.0.2.99", "[2001:db8::3]": "[2001:db8::3]",
		"rack-7": "198.51.100.7", "198.51.100.7": "198.51.100.7",
		"far": "", "198.51.100.1": "", "": "", "rack-1/../x": "",
	} {
		uri, err := stock.Route(t.Context(), c, destination)
		if err != nil || (uri == nil) != (want == "") || uri != nil &&
			uri.String() != "qemu+ssh://nova@"+want+"/system?keyfile=/key" {
			t.Errorf("%q goes to %v, %v; want %q", destination, uri, err, want)
		}
	}
}
