fn main() {
    sast::internal::main()
}
