"""Front ends. Each turns one kind of input, such as a form or plain arrays, into element matrices (`Elements`)."""
