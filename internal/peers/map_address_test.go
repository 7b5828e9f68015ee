package peers

import "testing"

func TestAddressesAreMappedInAnySpelling(t *testing.T) {
	m, err := Map{Addresses: map[string]string{"2001:DB8::0:1": "Edge2.example"}}.Checked()
	if err != nil {
		t.Fatal(err)
	}
	for from, want := range map[string]string{
		"2001:db8:0::1": "edge2.example", "[2001:db8::1]": "edge2.example", "::1": "::1", "": "",
	} {
		if got := m.Address(from); got != want {
			t.Errorf("%q became %q, want %q", from, got, want)
		}
	}
	if got := m.Reversed().Address("edge2.example"); got != "2001:db8::1" {
		t.Errorf("the way back leads to %q", got)
	}
	for _, wrong := range []string{"192.0.2.256", "192.0.2.1:5900", "192.0.2.0/24", ""} {
		if _, err := PlainAddress(wrong); err == nil {
			t.Errorf("%q is taken for an address", wrong)
		}
	}
}
