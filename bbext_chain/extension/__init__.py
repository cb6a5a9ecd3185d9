"""The extension protocols of Nayak, Ren, Shi, Vaidya and Xiang, one module each."""
