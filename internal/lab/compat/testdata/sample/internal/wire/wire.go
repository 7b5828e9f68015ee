package wire

func Helper() {}

type Settings struct {
	Cores  int    `toml:"cores"`
	Listen string `toml:"listen"`
}

type Phase string

const Copying Phase = "copying"

type heading struct {
	ID string `json:"id"`
}

type Extent struct{ Offset int64 }

type Status struct {
	heading
	Phase   Phase    `json:"phase"`
	Seconds float64  `json:"seconds"`
	Bytes   int64    `json:"bytes"`
	Peer    string   `json:"peer"`
	Damaged []Extent `json:"damaged"`
	Earlier *Status  `json:"earlier"`
}

// A mark's fields are all in Status too, which must not pass for its successor.
type mark struct {
	Name string `json:"peer"`
}

type request struct {
	Hello bool `json:"hello"`
	Plan  bool `json:"plan"`
}
