package image

type MovedImage struct{ Size, Holes int64 }

type SmallerImage struct{ Size int64 }
